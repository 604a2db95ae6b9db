"""Step 3: what was read and what was left out, before any estimate."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from htmltools import Tag, TagChild, tags

from jaxpool.app.choices import rows
from jaxpool.app.looking import Overview
from jaxpool.app.screens import messages
from jaxpool.app.screens.frame import button, heading
from jaxpool.app.screens.grids import MOST_ROWS, Cell, grid, number
from jaxpool.app.visit import Analysing
from jaxpool.files.cells.labels import label_of
from jaxpool.files.messages import listed, plural, quoted
from jaxpool.files.remarks import Remark

_STUCK = (
    "Go back to change a column, or a setting under “More about the file”. Or correct the file, and drop it "
    "in again at step 1: your choices are kept."
)
_COUNTS = {"pools": "Pools", "positive_pools": "Positive pools", "individuals": "Individuals"}
_MOST_BARS, _SHORT = 12, 120


def check(now: Analysing) -> Tag:
    read, form = now.overview(), now.form
    last = read or now.data.overview.last  # its questions stay put while an answer is tried
    details = {name: x for name, x in rows.detail_fields(form).items() if name in (*rows.DETAILS, "empty")}
    answered = rows.word_fields(form) | {name: x for name, x in details.items() if form.text(name, x)}
    found: TagChild = None
    if now.reading is None:
        found = messages.unfinished(form.faulty(now.reading_fields))
    elif read is None:
        found = messages.working("Reading the file")
    elif read.value is not None:
        found = [_sheets(now), *_doubts(now, read.remarks), _summary(now, read.value, read.remarks)]
    elif not read.question:
        found = tags.p(_STUCK)
    ready = read is not None and read.value is not None
    lead = "Nothing is estimated yet." + " Do these numbers match your records?" * ready
    return tags.div(
        heading("Check what was read", lead),
        tags.div(messages.trouble(form, last if read or (last and last.question) else None, answered)),
        tags.div(found, id="read"),
        tags.div(
            button("Next: see the results", {"go": "results"}, "primary", disabled=not ready),
            button("Back", {"go": "describe"}),
            class_="onward",
        ),
        id="check",
        class_="screen",
    )


def _sheets(now: Analysing) -> Tag | None:
    if not now.seen.sheet:
        return None
    others = listed([quoted(x) for x in now.seen.sheets if x != now.seen.sheet])
    return messages.notice(f"Only the sheet {quoted(now.seen.sheet)} was read, and not {others}.")


def _doubts(now: Analysing, remarks: Sequence[Remark]) -> list[Tag]:
    return [
        messages.notice(
            x.text,
            button("Read it that way", {"set": rows.following(now.form, x.remedy)}) if x.remedy else None,
        )
        for x in remarks
        if x.left_out is None
    ]


def _summary(now: Analysing, read: Overview, remarks: Sequence[Remark]) -> Tag:
    kept = {k: now.form.texts(k, x) for k, x in now.reading_fields.items() if k.startswith(rows.ONLY)}
    unchosen = [
        tags.p(f"As you chose, all where {name.removeprefix(rows.ONLY)} is not {' or '.join(labels)}.")
        for name, labels in kept.items()
        if labels
    ]
    return tags.div(
        tags.section(_counts(read.totals), class_="card"),
        tags.div(
            tags.section(tags.h2("Pool sizes"), *_sizes(read), class_="card"),
            tags.section(tags.h2("Rows left out"), unchosen, left_out(remarks), class_="card", id="left-out"),
            class_="halves",
        ),
    )


def _counts(totals: pd.DataFrame) -> Tag:
    if totals.shape[1] == len(_COUNTS):
        return figures({words: f"{totals[name].iloc[0]:,}" for name, words in _COUNTS.items()})
    return grid(
        [Cell("Pathogen"), *(Cell(words, "n") for words in _COUNTS.values())],
        (
            [Cell(label_of(row[:-3]), "label"), *(Cell(f"{x:,}", "n main") for x in row[-3:])]
            for row in totals.head(MOST_ROWS).itertuples(index=False)
        ),
        "What was read",
    )


def figures(values: dict[str, str]) -> Tag:
    return tags.dl(*(tags.div(tags.dt(words), tags.dd(x)) for words, x in values.items()), class_="figures")


def _size_words(sizes: pd.Series) -> str:
    least, most = (_size(x) for x in sizes.index[[0, -1]])
    if least == most:
        return f"Every pool holds {least}."
    return (
        f"Pools hold from {least} to {most}, and {_size(np.average(sizes.index, weights=sizes))} on average."
    )


def _size(size: float) -> str:
    return number(size) if size % 1 else f"{size:,.0f}"


def _sizes(read: Overview) -> list[TagChild]:
    sizes = read.sizes
    if len(sizes) <= _MOST_BARS:
        bars = {_size(size): pools for size, pools in zip(sizes.index, sizes, strict=True)}
    else:
        steps = (x * 10**power for power in range(7) for x in (1, 2, 5))
        width = next(x for x in steps if x * _MOST_BARS >= sizes.index[-1])
        binned = np.bincount(np.ceil(sizes.index / width).astype(int) - 1, sizes)
        bars = {f"{i * width + 1:,}–{(i + 1) * width:,}": pools for i, pools in enumerate(binned)}
    most, noun = max(bars.values()), "pool" if len(read.totals) == 1 else "test"
    lines = [
        tags.div(
            tags.span(label),
            tags.span(tags.span(style=f"width: {100 * pools / most:.1f}%"), class_="bar"),
            tags.span(plural(int(pools), noun)),
        )
        for label, pools in bars.items()
    ]
    return [tags.p(_size_words(sizes)), tags.div(*lines, class_="bars") if len(bars) > 1 else None]


def left_out(remarks: Sequence[Remark], *, folding: bool = True) -> Tag:
    items = []
    for x in (remark.left_out for remark in remarks if remark.left_out):
        places = tags.p(x.places[0].upper() + x.places[1:] + ".", class_="hint")
        items.append(
            tags.li(
                tags.strong(f"{plural(x.rows, 'row')} {x.reason}. "),
                *messages.plain(x.advice),
                (tags.details(tags.summary("Which ones"), places) if folding else None)
                if len(x.places) > _SHORT
                else places,
            )
        )
    return tags.ul(*items, class_="plain") if items else tags.p("No row lacked a result or a size.")
