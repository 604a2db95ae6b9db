"""What a result column says. A word that is not known is never taken for negative."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpool.errors import InputError
from jaxpool.files.cells.numbers import MISSING, read_numbers
from jaxpool.files.messages import listed, notify, quoted
from jaxpool.files.table import Column, Table, key_of

WORDS = dict.fromkeys(("true", "t", "yes", "y", "+", "positive", "pos", "detected", "confirmed"), 1.0)
WORDS |= dict.fromkeys(("false", "f", "no", "n", "-", "negative", "neg", "not detected"), 0.0)
# Beside other words a letter has other senses: F for failed, T for trace, N for not tested.
_NOT_BESIDE = dict.fromkeys("tf", {"0", "1", *WORDS} - {"t", "f", "true", "false"})
_NOT_BESIDE["n"] = {"0", "false", "-", "negative", "neg", "not detected"}
_MEANINGS = {"positive": 1.0, "negative": 0.0, "ignore": np.nan}


def _word(cell: Any) -> str:
    key = re.sub(r"^[\u2212\u2013]", "-", key_of(cell))
    return re.sub(r"(?<=[a-z])([_-](?=[a-z])|\.$)|(?<=\d)[.,]0{1,2}$", " ", key).strip()


def declared_words(given: Mapping[str, Iterable[Any]]) -> dict[str, float]:
    """The meaning of each word under "positive", "negative" and "ignore"."""
    flags: dict[str, str] = {}
    for flag, words in given.items():
        for word in words:
            if flags.setdefault(_word(word), flag) != flag:
                raise InputError(f"{quoted(word)} is given to both --{flags[_word(word)]} and --{flag}.")
    return {word: _MEANINGS[flag] for word, flag in flags.items()}


def read_results(
    table: Table, column: Column, declared: dict[str, float], decimal: str | None, empty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's positive pools, NaN where it has no result, and whether a word said so."""
    words = [_word(cell) for cell in column.cells]
    used = {words[code] for code in np.flatnonzero(column.occurrences())} - declared.keys()
    known = {word: value for word, value in WORDS.items() if not used & _NOT_BESIDE.get(word, set())}
    meanings = dict.fromkeys(MISSING, np.nan) | known | declared
    worded = column.spread([word in meanings for word in words], bool)
    values = column.spread([meanings.get(word, np.nan) for word in words], float)
    values = np.where(worded, values, read_numbers(table, column, decimal, whole=True))
    _refuse_unknown(table, column, words, ~worded & (np.isnan(values) | _recoded(declared, values)))
    present = {words[code] for code in np.unique(column.codes[~empty & ~np.isnan(values)])}
    if "-" in present and "-" not in declared and "+" not in present and present - {"-", *declared}:
        dashes = column.spread([word == "-" for word in words], bool) & ~empty
        rule = "With no '+' in the column, a dash could mean no result. Give --negative=- or --ignore=-."
        table.refuse(dashes, column, rule)
    elif present == {"-"} and "-" not in declared:
        notify(f"Every result in {quoted(column.name)} is a dash, which was read as negative.")
    return values, worded


def _recoded(declared: dict[str, float], values: np.ndarray) -> np.ndarray:
    """Once 2 means positive, or 1 negative, the other digit cannot be assumed to keep its usual meaning."""
    codes = {word: value for word, value in declared.items() if word.lstrip("-").isdecimal()}
    swapped = codes.get("1") == 0 or any(value == 1 and word != "1" for word, value in codes.items())
    return swapped & (values != 0 if codes.get("1") != 0 else ~np.isnan(values))


def _refuse_unknown(table: Table, column: Column, words: list[str], unknown: np.ndarray) -> None:
    if not unknown.any():
        return
    distinct = list(dict.fromkeys(words[code] for code in np.unique(column.codes[unknown])))
    found = []
    for word in distinct[:6]:
        rows = column.spread([each == word for each in words], bool)
        found.append(f"{column.shown(int(np.argmax(rows)))} ({table.locate(rows)})")
    raise InputError(
        f"Column {quoted(column.name)} has results of unknown meaning: {listed(found, 6, len(distinct))}. "
        "Say what each means with --positive WORD, --negative WORD or --ignore WORD."
    )
