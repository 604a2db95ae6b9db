"""The commands, in the order that the help lists them. Each imports the library only when it runs."""

from jaxpool.cli.app import app
from jaxpool.cli.coinfection import coinfection
from jaxpool.cli.compare import compare
from jaxpool.cli.decode import decode
from jaxpool.cli.design import design
from jaxpool.cli.estimate import estimate
from jaxpool.cli.regress import regress
from jaxpool.cli.study import study
from jaxpool.cli.threshold import threshold
from jaxpool.cli.trend import trend

COMMANDS = {
    "app": app,
    "estimate": estimate,
    "trend": trend,
    "test": threshold,
    "compare": compare,
    "coinfection": coinfection,
    "regress": regress,
    "design": design,
    "decode": decode,
    "study": study,
}
