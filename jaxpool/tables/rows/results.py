"""What a result column says. A word that is not known is never taken for negative."""

import re
from typing import NamedTuple

import numpy as np

from jaxpool.core import checks
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import as_list
from jaxpool.files.cells.numbers import MISSING, parse, read_numbers
from jaxpool.files.messages import listed, notify, quoted
from jaxpool.files.remarks import Question, Unsettled
from jaxpool.files.table import Column, Mask, Numbers, Table, key_of, text_of
from jaxpool.tables.options import IndexOptions

WORDS = dict.fromkeys(("true", "t", "yes", "y", "+", "positive", "pos", "detected", "confirmed"), 1.0)
WORDS |= dict.fromkeys(("false", "f", "no", "n", "-", "negative", "neg", "not detected"), 0.0)
# Beside other words a letter has other senses: F for failed, T for trace, N for not tested.
_NOT_BESIDE = dict.fromkeys("tf", {"0", "1", *WORDS} - {"t", "f", "true", "false"})
_NOT_BESIDE["n"] = {"0", "false", "-", "negative", "neg", "not detected"}
_MEANINGS = {"positive": 1.0, "negative": 0.0, "ignore": np.nan}
_NO_SIGNAL = ("undetermined", "undet", "undetected", "no ct", "noct", "no cq", "no amp", "no amplification")
_FRACTION = re.compile(r"(\d+) ?(?:/|of|out of) ?(\d+|[1-9]\d{0,2}(?:[, ]\d{3})+)( ?\([\d.,]+ ?%?\))?")
_BOUND = re.compile(r"([<>\u2264\u2265])(=?) ?(.+)")


class Results(NamedTuple):
    positive: Numbers  # pools, or NaN where the row has no result
    worded: Mask  # it says only whether one pool was positive
    pools: Numbers | None  # where any result is typed like 3/40


def _word(cell: object) -> str:
    key = re.sub(r"^[\u2212\u2013]", "-", key_of(cell))
    return re.sub(r"(?<=[a-z])([_-](?=[a-z])|\.$)|(?<=\d)[.,]0{1,2}$", " ", key).strip()


def _declared(reading: IndexOptions) -> dict[str, float]:
    """The meaning of each word under --positive, --negative and --ignore."""
    flags: dict[str, str] = {}
    for flag in _MEANINGS:
        for word in as_list(reading.get(flag)):
            if flags.setdefault(_word(word), flag) != flag:
                raise InputError(f"{quoted(word)} is given to both --{flags[_word(word)]} and --{flag}.")
    return {word: _MEANINGS[flag] for word, flag in flags.items()}


def meaning_of_blank(reading: IndexOptions) -> float:
    return _declared(reading).get("", np.nan)


def guess_results(column: Column, reading: IndexOptions) -> Numbers:
    """What the cells seem to say, with NaN and no error for the rest."""
    meanings = WORDS | _declared(reading)
    words = list(map(_word, column.cells))
    values = np.array([parse(word, ".") for word in words])
    if (cut_off := _cut_off(reading)) is not None:
        meanings = dict.fromkeys(_NO_SIGNAL, 0.0) | meanings
        values = np.where(np.isnan(values), np.nan, cut_off[0] * values > cut_off[0] * cut_off[1])
    return column.spread([meanings.get(word, x) for word, x in zip(words, values, strict=True)], float)


def read_results(
    table: Table, column: Column, reading: IndexOptions, empty: Mask, *, blank_is_missing: bool = False
) -> Results:
    declared = {word: x for word, x in _declared(reading).items() if word or not blank_is_missing}
    words, cut_off = [_word(cell) for cell in column.cells], _cut_off(reading)
    used = {words[code] for code in np.flatnonzero(column.occurrences())} - declared.keys()
    known = {word: value for word, value in WORDS.items() if not used & _NOT_BESIDE.get(word, set())}
    if cut_off is not None:
        known = {word: value for word, value in known.items() if len(word) > 1} | _measured(used, *cut_off)
    meanings = dict.fromkeys(MISSING, np.nan) | known | declared
    worded = column.spread([word in meanings for word in words], bool)
    values = column.spread([meanings.get(word, np.nan) for word in words], float)
    values = np.where(worded, values, read_numbers(table, column, reading["decimal"], whole=cut_off is None))
    if cut_off is not None:
        _refuse_unknown(table, column, words, ~worded & ~np.isfinite(values))
        sign, limit = cut_off
        rule = (
            "No Ct is 0 or less. If it marks a pool with no signal, name it as in --negative 0. For amounts "
            "such as reads, give --positive-above instead."
        )
        zero = ~worded & (values <= 0) & (sign < 0)
        table.refuse(zero, column, rule, about_words(column, zero))
        return Results(
            np.where(worded, values, sign * values > sign * limit), np.ones(len(table), bool), None
        )
    parts = typed_fractions(column)
    fraction = ~worded & ~np.isnan(parts[0])
    values = np.where(fraction, parts[0], values)
    _refuse_unknown(table, column, words, ~worded & (np.isnan(values) | _recoded(declared, values)))
    present = {words[code] for code in np.unique(column.codes[~empty & ~np.isnan(values)])}
    if "-" in present and "-" not in declared and "+" not in present and present - {"-", *declared}:
        dashes = column.spread([word == "-" for word in words], bool) & ~empty
        rule = "With no '+' in the column, a dash could mean no result. Give --negative=- or --ignore=-."
        table.refuse(dashes, column, rule, about_words(column, dashes))
    elif present == {"-"} and "-" not in declared:
        notify(f"Every result in {quoted(column.name)} is a dash, which was read as negative.")
    return Results(values, worded, np.where(fraction, parts[1], np.nan) if fraction.any() else None)


def typed_fractions(column: Column) -> list[Numbers]:
    """The two numbers of each cell such as 3/40, and otherwise NaN."""
    typed = [_FRACTION.fullmatch(_word(cell)) for cell in column.cells]
    return [
        column.spread([float(re.sub("[, ]", "", x[i])) if x else np.nan for x in typed], float)
        for i in (1, 2)
    ]


def _cut_off(reading: IndexOptions) -> tuple[int, float] | None:
    """The direction in which a measurement is positive, and from where."""
    if (below := reading["positive_below"]) is not None:
        return -1, checks.number("positive_below", below, 0, np.inf)
    if (above := reading["positive_above"]) is not None:
        return 1, checks.number("positive_above", above, -np.inf, np.inf)
    return None


def _measured(words: set[str], sign: int, limit: float) -> dict[str, float]:
    """What instruments write in place of a number. A bound such as >40 counts if it decides the result."""
    meanings = dict.fromkeys(_NO_SIGNAL, 0.0)
    for bound in filter(None, map(_BOUND.fullmatch, words)):
        side, value = 1 if bound[1] in ">\u2265" else -1, parse(bound[3].replace(",", "."), ".")
        strict = bound[1] in "<>" and not bound[2]
        if side * value > side * limit or (value == limit and (strict or side != sign)):
            meanings[bound[0]] = float(side == sign)
    return meanings


def _recoded(declared: dict[str, float], values: Numbers) -> Mask:
    """Once 2 means positive, or 1 negative, the other digit cannot be assumed to keep its usual meaning."""
    codes = {word: value for word, value in declared.items() if word.lstrip("-").isdecimal()}
    swapped = codes.get("1") == 0 or any(value == 1 and word != "1" for word, value in codes.items())
    return swapped & (values != 0 if codes.get("1") != 0 else ~np.isnan(values))


def _refuse_unknown(table: Table, column: Column, words: list[str], unknown: Mask) -> None:
    if not unknown.any():
        return
    distinct = list(dict.fromkeys(words[code] for code in np.unique(column.codes[unknown])))
    found = []
    for word in distinct[:6]:
        rows = column.spread([each == word for each in words], bool)
        found.append(f"{column.shown(int(np.argmax(rows)))} ({table.locate(rows)})")
    fault = f"Column {quoted(column.name)} has results of unknown meaning: {listed(found, 6, len(distinct))}."
    raise Unsettled(
        f"{fault} Say what each means with --positive WORD, --negative WORD or --ignore WORD."
        + " For Ct values, give the cut-off with --positive-below." * any(x in _NO_SIGNAL for x in distinct),
        about_words(column, unknown)._replace(evidence=fault),
    )


def about_words(column: Column, rows: Mask) -> Question:
    """What do the results in these rows mean? Each is spelt in one of its ways."""
    cells = (column.cells[code] for code in np.unique(column.codes[rows]))
    return Question("words", list({_word(cell): text_of(cell) for cell in cells}.values()))
