"""`jaxpool decode`."""

# ruff: noqa: B008  (the default options are frozen)

from typing import Unpack

from jaxpool.cli.design.people import Alone
from jaxpool.cli.output import Output
from jaxpool.cli.reading import Accuracy, Files, with_flags
from jaxpool.tables.options import FileOptions


@with_flags
def decode(
    file: Files,
    /,
    *,
    people: str | None = None,
    id: str = "id",
    risk: str = "risk",
    test: str | None = None,
    members: str | None = None,
    result: str = "result",
    seed: int = 0,
    accuracy: Accuracy = Accuracy(),
    alone: Alone = Alone(),
    out: Output = Output(),
    **reading: Unpack[FileOptions],
) -> None:
    """Each person's probability of being positive, and who is to be tested next. A row is one test.

    Args:
        people: A file with a row for each person, such as the plan from `jaxpool design pools`.
        id: Its column of ids.
        risk: Its column of risks, or one risk for all.
        test: The column that names each test, by a pool of the plan or a person's id. By default "test".
        members: In place of that, the column that lists the ids in each test.
        result: The column of results.
        seed: For the approximation, where the pools overlap too much for the exact answer.
    """
    out.check(*file, *[people] if people else [])
    from jaxpool.tables.screening.decoding import decode_table

    out.write(
        decode_table(
            file,
            alone.beside(accuracy),
            people=people,
            id=id,
            risk=risk,
            test=test,
            members=members,
            result=result,
            key=seed,
            **reading,
        )
    )
