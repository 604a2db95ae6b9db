"""Dates in their usual spellings, grouped into periods. The order of day and month is never guessed."""

import dataclasses
import datetime
import numbers
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpool.files.cells.numbers import MISSING
from jaxpool.files.messages import notify
from jaxpool.files.remarks import Question
from jaxpool.files.table import Column, Mask, Table, key_of

ORDERS = ("dmy", "mdy", "ymd")
SPELT = re.compile(r"(\d{1,4}[-/. ](\d\d?|[a-z]{3,9})|[a-z]{3,9}\.? \d\d?),?[-/. ]\d{1,4}\b")
_MONTHS = re.findall(
    r"\w+", "january february march april may june july august september october november december"
)
_TIME = re.compile(
    r"(t|,? |:)\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)?"
    r" ?(z|utc|[a-z]{1,3}t)? ?([-+]\d\d(:?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_STATED_YMD = "ymd, as the user says"
_SERIALS = (10_000, 80_000)  # 1927 to 2119; smaller numbers are more likely years or week numbers
_SERIAL_ZERO = datetime.date(1899, 12, 30)


def _epiweek(day: datetime.date) -> str:
    """The CDC's week: from Sunday, in the year that holds its Wednesday."""
    wednesday = day + datetime.timedelta(3 - day.isoweekday() % 7)
    return f"{wednesday.year}-EW{(wednesday.timetuple().tm_yday + 6) // 7:02}"


PERIODS: dict[str, Callable[[datetime.date], str]] = {
    "day": datetime.date.isoformat,
    "week": lambda day: "{}-W{:02}".format(*day.isocalendar()),
    "epiweek": _epiweek,
    "month": lambda day: f"{day.year}-{day.month:02}",
    "year": lambda day: str(day.year),
}


def period_start(label: str) -> datetime.date:
    """The first day of a period, from its label."""
    if week := re.fullmatch(r"(\d{4})-(E?)W(\d\d)", label):
        fourth = datetime.date(int(week[1]), 1, 4)
        into_week = fourth.isoweekday() % 7 if week[2] else fourth.weekday()
        return fourth + datetime.timedelta(7 * (int(week[3]) - 1) - into_week)
    return datetime.date.fromisoformat((label + "-01-01")[:10])


def read_periods(table: Table, column: Column, period: str, order: str | None, chosen: Mask) -> Column:
    """A column of period labels for the chosen rows. The other rows help to show the order."""
    column = column.as_labels()
    blank = np.array([key_of(cell) in MISSING for cell in column.cells], bool)
    orders = ORDERS if order is None else [_STATED_YMD if order == "ymd" else order]
    readings = {each: [_period(cell, each, period) for cell in column.cells] for each in orders}
    failed = {
        each: (~blank & np.array([x is None for x in labels], bool))[column.codes]
        for each, labels in readings.items()
    }
    hopeless = np.logical_and.reduce(list(failed.values()))
    stated = f" in the order {order}" if order else ""
    rule = f"That is not a date{stated} that gives the {period}. Write it like 2024-03-31."
    table.refuse(hopeless & chosen, column, rule)
    possible = [each for each in readings if not (failed[each] & ~hopeless).any()]
    if not possible:
        nearest = min(failed, key=lambda each: failed[each].sum())
        possible = [each for each in readings if not (failed[each] & chosen).any()]
        rule = f"Other rows have the order {nearest}, so the column mixes orders. Write all like 2024-03-31."
        table.refuse(failed[nearest] & ~hopeless & (not possible), column, rule)
    labels = np.array([readings[each] for each in possible], object)
    flags = " or ".join(f"--date-order {each}" for each in possible)
    doubtful = (labels != labels[0]).any(0)[column.codes] & chosen
    rule = f"No date in the column shows the order of day, month and year. Give {flags}."
    table.refuse(doubtful, column, rule, Question("date_order", possible))
    if period != "year":
        _check_half_converted(table, column, chosen)
    _mention_odd_serials(table, column, possible[0], chosen)
    return Column(period, labels[0].tolist(), column.codes[chosen])


def with_one_spelling(table: Table, column: Column, order: str | None) -> Column:
    """A column of labels, whose dates are rewritten only if one of them is spelt in two ways."""
    orders = ORDERS if order is None else [order]
    # Looking at a few cells spares a long column of ids.
    few = column.cells[:20] + column.cells[-20:]
    if not any(SPELT.search(key_of(x)) and any(is_day(x, each) for each in orders) for x in few):
        return column
    keys = list(map(key_of, column.cells))
    times, dated, twice = list(map(_time_of_day, keys)), np.zeros(len(keys), bool), False
    for each in orders:
        days = [_period(cell, each, "day") for cell in column.cells]
        found = {key: (day, time) for key, day, time in zip(keys, days, times, strict=True) if day}
        dated |= np.array([day is not None for day in days])
        twice |= len(set(found.values())) < len(found)
    if not twice:
        return column
    read = read_periods(table, column, "day", order, dated[column.as_labels().codes]).cells
    cells = [f"{day}{time}" if day else x for x, day, time in zip(column.cells, read, times, strict=True)]
    return dataclasses.replace(column, cells=cells, dtype=None)


def _time_of_day(key: str) -> str:
    """Such as " 20:00:00", since two times of one day are two labels. Midnight is the day itself."""
    if not (time := _TIME.search(key)):
        return ""
    hour, minute = map(int, re.findall(r"\d+", time[0])[:2])
    second = int(time[2][1:3]) if time[2] else 0
    hour = hour % 12 + 12 * time[4].startswith("p") if time[4] else hour
    return f" {hour:02}:{minute:02}:{second:02}" if hour or minute or second else ""


def _mention_odd_serials(table: Table, column: Column, order: str, chosen: Mask) -> None:
    """032524 without its leading zero is a valid serial number, but far from the other dates."""
    years = np.array([_period(cell, order, "year") or "nan" for cell in column.cells], float)
    serial = np.array([bool(re.fullmatch(r"\d{5}(\.0)?", key_of(cell))) for cell in column.cells])
    spelt = years[~serial & ~np.isnan(years)]
    earliest, latest = (spelt.min() - 5, spelt.max() + 5) if spelt.size else (1990, 2060)
    odd = (serial & ((years < earliest) | (years > latest)))[column.codes] & chosen
    for row in np.flatnonzero(odd)[:1]:
        notify(
            f"Read {column.shown(int(row))} as a spreadsheet's serial number, in "
            f"{years[column.codes[row]]:.0f} "
            f"({table.locate(odd)}). If that is wrong, write it like 2024-03-31."
        )


def _check_half_converted(table: Table, column: Column, chosen: Mask) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    typed = [cell for cell in column.cells if isinstance(cell, datetime.date)]
    forms = [
        re.match(r"(\d\d?)[/.-](\d\d?)[/.-]\d", x.strip()) if isinstance(x, str) else None
        for x in column.cells
    ]
    beyond = [max(int(form[1]), int(form[2])) > 12 for form in forms if form]
    if typed and beyond and all(beyond) and all(day.day <= 12 for day in typed):
        rule = (
            "Dates after the 12th are text and the rest are not, so the spreadsheet has probably swapped "
            "the day and month of the rest. Import the dates again."
        )
        table.refuse(column.spread([bool(form) for form in forms], bool) & chosen, column, rule)


def is_day(cell: object, order: str) -> bool:
    return _period(cell, order, "day") is not None


def _period(cell: object, order: str, period: str) -> str | None:
    try:
        day = _date(cell, order, period)
    except (ValueError, OverflowError):
        return None
    return PERIODS[period](day) if day is not None and 1900 <= day.year < 2200 else None


def _date(cell: object, order: str, period: str) -> datetime.date | None:
    if isinstance(cell, pd.Period):
        first, last = cell.start_time.date(), cell.end_time.date()
        return first if PERIODS[period](first) == PERIODS[period](last) else None
    if isinstance(cell, datetime.date):
        return datetime.date(cell.year, cell.month, cell.day)
    text = _TIME.sub("", _WEEKDAY.sub("", key_of(cell)))
    if isinstance(cell, numbers.Real) or re.fullmatch(r"\d{5}[.,]\d+|\d+", text):
        return _from_number(text, order, period)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|[年月日]", " ", text)
    if re.search(r"[^a-z\d ,./-]", text):
        return None
    return _from_parts(re.findall(r"[a-z]+|\d+", text), order, period)


def _from_number(text: str, order: str, period: str) -> datetime.date | None:
    if len(text) == 8 and text.isdecimal():
        year_first = text[:2] in ("19", "20") and 1 <= int(text[4:6]) <= 12
        parts = [text[:4], text[4:6], text[6:]] if year_first else [text[:2], text[2:4], text[4:]]
        return _from_parts(parts, order, period)
    value = float(text.replace(",", "."))
    if _SERIALS[0] <= value < _SERIALS[1] and not text.startswith("0"):
        return _SERIAL_ZERO + datetime.timedelta(int(value))
    return datetime.date(int(text), 1, 1) if period == "year" else None


def _from_parts(parts: list[str], order: str, period: str) -> datetime.date | None:
    named = [part for part in parts if part.isalpha()]
    digits = [part for part in parts if not part.isalpha()]
    if len(parts) == 2 and period in ("month", "year") and any(len(part) == 4 for part in digits):
        year = next(part for part in digits if len(part) == 4)
        return _from_parts([year, parts[parts[0] == year], "1"], order, period)
    if len(parts) != 3 or len(named) > 1:
        return None
    if named:
        months = [i for i, name in enumerate(_MONTHS, 1) if len(named[0]) > 2 and name.startswith(named[0])]
        # 07-Jun-17 is a spreadsheet's own form, with the day first. Only the user can say otherwise.
        year_first = len(digits[0]) == 4 or (order == _STATED_YMD and len(digits[1]) <= 2)
        year, day = digits if year_first else digits[::-1]
        return _build(year, str(months[0]), day) if months else None
    if len(parts[0]) == 4:
        return _build(*parts)
    return _build(*(parts[order.index(letter)] for letter in "ymd"))


def _build(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900  # as POSIX does
    return datetime.date(century + int(year), int(month), int(day))
