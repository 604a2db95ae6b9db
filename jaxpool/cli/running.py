"""Parse the arguments, run a command, and turn errors and notices into messages."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import cast

import cyclopts

from jaxpool.cli.cache import mend_cache, use_compilation_cache
from jaxpool.cli.commands import COMMANDS
from jaxpool.errors import InputError, Notice
from jaxpool.host.version import version

_EPILOGUE = (
    "Compiled code is kept in your cache directory, so later runs are quicker. --no-cache turns that off."
)
# What regress does in the place of these flags.
_IN_A_FORMULA = {
    "--result": "Put one column of results before the ~, as in 'result ~ site', and run once for each.",
    "--by": "Put the column after the ~, as in 'result ~ site', or choose one group with --where.",
    "--date": "Put the column of dates after the ~, as in 'result ~ collected'.",
    "--period": "Put the column of dates after the ~, as in 'result ~ collected'.",
    "--members": "It needs a row for each member of each test, with --pool and --individual.",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code: 0, or 2 for input that cannot be used."""
    tokens = list(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", Notice)
            warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
            warnings.showwarning = _show_warning
            use_compilation_cache("--no-cache" not in tokens)
            _app()([x for x in tokens if x != "--no-cache"], exit_on_error=False, print_error=False)
        sys.stdout.flush()
    except (InputError, ImportError) as error:
        _say("error", error)
        return 2
    except cyclopts.CycloptsError as error:
        _say("error", _usage(error, tokens))
        return 2
    except MemoryError:
        _say("error", f"There is not enough memory. {_smaller(tokens)}")
        return 1
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0


def _smaller(tokens: list[str]) -> str:
    """Only a command that reads a table has a file to split."""
    reads = tokens[:1] in (["estimate"], ["trend"], ["test"], ["compare"], ["regress"]) or tokens[:2] == [
        "design",
        "next",
    ]
    piped = "-" in tokens
    if reads:
        return "Choose fewer rows with --where" + ("." if piped else ", or split the file.")
    return "Ask for a smaller problem."


def _usage(error: cyclopts.CycloptsError, tokens: list[str]) -> str:
    for flag in (x.partition("=")[0] for x in tokens) if tokens[:1] == ["regress"] else ():
        if flag in _IN_A_FORMULA:
            return f"A regression takes no {flag}. {_IN_A_FORMULA[flag]}"
    if isinstance(error, cyclopts.UnusedCliTokensError) and error.unused_tokens:
        return (
            f"{error.unused_tokens[0]!r} follows no flag. Repeat a flag for each value, and quote a name "
            "with spaces."
        )
    if isinstance(error, cyclopts.MissingArgumentError) and error.argument:
        name = error.argument.name
        if name.startswith("--") and name not in tokens:
            return f"Give {name}. See --help."
        if name == "FILE" and tokens[:1] == ["regress"]:
            return "Give FILE and then FORMULA, such as 'Result ~ Region'."
    return str(error)


def _app() -> cyclopts.App:
    app = cyclopts.App(
        name="jaxpool",
        help="Prevalence from pooled tests.",
        help_epilogue=_EPILOGUE,
        help_format="plaintext",
        version=version,
        default_parameter=cyclopts.Parameter(negative=()),
        result_action="return_value",
    )
    for position, (name, command) in enumerate(COMMANDS.items()):
        app.command(cast(Callable[..., None], command), name=name)
        app[name].sort_key = position
    return app


def _show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
    if not mend_cache(message):
        _say("notice" if issubclass(category, Notice) else "warning", message)


def _say(kind: str, message: object) -> None:
    # Messages quote the user's text, in which a terminal would obey control characters.
    text = "".join(x if x.isprintable() or x == "\n" else ascii(x)[1:-1] for x in str(message))
    print(f"{kind}: {text}", file=sys.stderr)
