"""`jaxpool design` and its questions."""

from collections.abc import Callable

from cyclopts import App

from jaxpool.cli.design import lots, people, pools, surveys

design = App(
    name="design",
    help="Plan the testing: pool sizes, clusters, power, acceptance, and who goes in which pool.",
)

_QUESTIONS: dict[str, Callable[..., None]] = {
    "pool-size": pools.pool_size,
    "next": pools.next_stage,
    "clusters": surveys.clusters,
    "periods": surveys.periods,
    "power": surveys.power,
    "precision": surveys.precision,
    "detection": surveys.detection,
    "acceptance": lots.acceptance,
    "clearance": lots.clearance,
    "lots": lots.lots,
    "pools": people.pools,
}
for _position, (_name, _command) in enumerate(_QUESTIONS.items()):
    design.command(_command, name=_name, sort_key=_position)
