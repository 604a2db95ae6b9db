"""Files to try the page with. All are simulated, by `python -m tools.app_examples`."""

import importlib.resources
from typing import NamedTuple


class Example(NamedTuple):
    file: str
    title: str
    about: str
    choices: dict[str, list[str]]

    def contents(self) -> bytes:
        return importlib.resources.files(__name__).joinpath(self.file).read_bytes()


EXAMPLES = {
    example.file: example
    for example in (
        Example(
            "simulated_mosquitoes.csv",
            "A mosquito season",
            "Weekly pools of two species, from eight traps.",
            {"by": ["species"], "period": ["month"]},
        ),
        Example(
            "simulated_blackflies.csv",
            "Blackflies and a threshold",
            "Totals for five rivers. Which are below 1 in 2,000?",
            {"by": ["river"], "threshold": ["1/2000"], "per": ["10000"], "method": ["exact"]},
        ),
        Example(
            "simulated_ticks.csv",
            "Ticks with two pathogens",
            "Two columns of results, some still pending.",
            {"result": ["borrelia", "anaplasma"], "by": ["habitat"], "per": ["100"]},
        ),
    )
}
