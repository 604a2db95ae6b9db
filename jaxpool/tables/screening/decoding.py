"""From a table of results to each person's probability, and who is tested next."""

from typing import Unpack

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from jaxpool.core.arrays import HostArray
from jaxpool.design.decoding.result import Decoding, ImpossibleResult, decode
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import matching_rows
from jaxpool.files.messages import about, notify, plural
from jaxpool.files.sources import Source, read_table
from jaxpool.files.table import Column, Table
from jaxpool.protocols.retests.data import Retests
from jaxpool.tables.options import FileOptions
from jaxpool.tables.rows.members import read_members
from jaxpool.tables.rows.reading import checked
from jaxpool.tables.rows.results import read_results
from jaxpool.tables.screening.people import Accuracies, People, name_of, read_people, shared_risk
from jaxpool.tables.screening.plans import Members, Plan


def decode_table(
    source: Source,
    accuracies: Accuracies,
    *,
    people: str | None,
    id: str,
    risk: str,
    test: str | None,
    members: str | None,
    result: str,
    key: int,
    **reading: Unpack[FileOptions],
) -> pd.DataFrame:
    if test is not None and members is not None:
        raise InputError("A test is named by --test or described by --members, not both.")
    shared, options = shared_risk(risk), checked(**reading)
    if people is None and (members is None or shared is None):
        raise InputError(
            "Give --people, a file of ids and risks such as the plan, or --members and one number as --risk."
        )
    name, where = members or test or "test", options["where"] or {}
    table = read_table(source, [name, result, *where], sheet=options["sheet"], encoding=options["encoding"])
    table.column(name, "--test" if members is None else "--members")
    table = table.take(matching_rows(table, where)) if len(table) else table
    column, results = table.column(name, "--test"), table.column(result, "--result")
    found = read_results(table, results, options, np.zeros(len(table), bool))
    table.refuse(
        (found.positive != 0) & (found.positive != 1) & ~np.isnan(found.positive),
        results,
        "A row is one test, which is positive or negative.",
    )
    if (blank := np.isnan(found.positive)).any():
        notify(f"With no result, the tests in {table.locate(blank)} count as not yet run.")
    table, positive = table.take(~blank), found.positive[~blank] == 1
    column = table.column(name, "--test")
    names = (
        column.spread([name_of(cell) for cell in column.cells], object)[:, None]
        if members is None or not len(table)
        else read_members(table, column)[0]
    )
    if people is None:
        ids = list(dict.fromkeys(person for each in names for person in each))
        everyone = People(ids, np.full(len(ids), shared), {})
    else:
        with about(people):
            everyone = read_people(people, id, risk, decimal=options["decimal"])
    plan = Plan(everyone)
    tests = _tests(table, column, names, plan)
    decoding = _decoded(table, tests, positive, everyone, accuracies, key)
    return _report(everyone, decoding, *plan.progress(dict(zip(tests, positive.tolist(), strict=True))))


def _tests(table: Table, column: Column, names: Shaped[HostArray, "row *one"], plan: Plan) -> list[Members]:
    table.refuse(np.array([not any(each) for each in names], bool), column, "A result needs its test.")
    unknown = [[name for name in each if name_of(name) not in plan.named] for each in names]
    rule = f"{next(filter(None, unknown), [''])[0]!r} is no person or pool in --people, and so has no risk."
    table.refuse(np.array(list(map(bool, unknown)), bool), column, rule)
    return [frozenset().union(*(plan.named[name_of(name)] for name in each)) for each in names]


def _decoded(
    table: Table,
    tests: list[Members],
    positive: Bool[HostArray, "row"],
    people: People,
    accuracies: Accuracies,
    key: int,
) -> Decoding:
    if not people.ids:
        raise InputError("No row has a result.")
    members = [[people.ids[person] for person in test] for test in tests]
    # A last test, which is not run, brings in those who have had none.
    retests = Retests(
        [*members, people.ids], [*positive, False], tested=np.arange(len(tests) + 1) < len(tests)
    )
    assay = accuracies.where(np.array([len(test) == 1 for test in tests] + [False]))
    try:
        return decode(retests, dict(zip(people.ids, people.risk, strict=True)), assay=assay, key=key)
    except ImpossibleResult as error:
        raise InputError(
            f"The test in {table.locate(np.array([error.test]))} {error.reason} Check the rows, or give "
            "--sensitivity and --specificity."
        ) from None


def _report(people: People, decoding: Decoding, calls: list[str], tests: list[str]) -> pd.DataFrame:
    columns = {"probability": decoding.probability} | (
        {} if decoding.exact else {"standard_error": decoding.standard_error}
    )
    found = pd.DataFrame(columns, decoding.individuals).loc[people.ids].reset_index(drop=True)
    due = {test for each in tests for test in each.split("; ") if test}
    notify(
        f"The protocol needs {plural(len(due), 'more test')} now."
        if due
        else "The protocol needs no more tests."
    )
    return pd.DataFrame(
        {"id": people.ids, "risk": people.risk, **found, "call": calls, "next": [x or None for x in tests]}
    )
