"""What a table of results means, and how it was worked out, in sentences."""

import pandas as pd
from htmltools import Tag, tags

from jaxpool.app.choices import rows
from jaxpool.app.choices.calls import Request
from jaxpool.app.choices.form import SAME
from jaxpool.app.screens.grids import scale_words, split
from jaxpool.app.visit import Analysing

_ESTIMATES = {
    None: "The prevalence was estimated by maximum likelihood, from each pool's own size, with profile "
    "likelihood limits.",
    "exact": "The prevalence was estimated by maximum likelihood, from each pool's own size. The limits are "
    "exact, from the distribution of the number of positive pools.",
    "cdc": "The estimate has Firth's correction for bias, and the limits are the default ones of the CDC's "
    "PooledInfRate: skewness-corrected score limits, or Wilson's where no pool is positive.",
    "mir": "The minimum infection rate takes each positive pool to hold one infected individual, so it is "
    "too low when many pools are positive.",
}
_VIEWS = {
    "trend": "The logit of the prevalence was taken to follow a smooth curve, a Gaussian process whose "
    "smoothness was learned from the data. The estimates are posterior medians, with credible limits.",
    "compare": "Each two groups were compared as independent samples, by likelihood, with profile limits. "
    "The adjusted p-values are Holm's, over all rows. The limits are not adjusted.",
    "index": "The vector index is the prevalence times the catch of a trap night, added up over any species.",
}


def level_of(request: Request) -> float:
    level = request.flags.get("level", 0.95)
    assert isinstance(level, float)
    return level


def meaning(view: str, table: pd.DataFrame, request: Request) -> str:
    values = split(table)[1]
    per = values["per"].iloc[0] if "per" in values else 1
    if view == "compare":
        sense, neutral = ("divided by", 1) if "ratio" in values else ("minus", 0)
        return (
            f"The first group's prevalence {sense} the second's. Limits that exclude {neutral} suggest a "
            "real difference. With many pairs, go by the adjusted p-value."
        )
    if view == "index":
        return "The vector index is the number of infected vectors that one trap catches in one night."
    text = f"Infected individuals in every {per:,}." if per != 1 else "The share of individuals infected."
    if view == "trend":
        text += " Each period borrows from those around it, and rising means above the period before."
    if "threshold" not in values:
        return f"{text} The limits show the range that the data support."
    threshold = f"{values['threshold'].iloc[0]:.6g}" + scale_words(per).replace(" (%)", "%")
    return f"{text} A group is below or above the threshold, {threshold}, only if its whole range is."


def method(view: str, table: pd.DataFrame, request: Request) -> Tag:
    flags, interval = request.flags, request.flags.get("interval")
    estimate = _ESTIMATES[None if interval is None else str(interval)]
    if "bayes" in flags:
        estimate = "The estimate is the posterior median, with a credible interval, under the default prior."
    imperfect = "sensitivity" in flags or "specificity" in flags
    sentences = [
        estimate * (view in ("prevalence", "index")),
        _VIEWS.get(view, ""),
        "Differences between clusters were allowed for."
        if "cluster" in flags
        else "Individuals were taken to be infected independently, with no differences between sites.",
        "The test's errors were allowed for." if imperfect else "The test was taken never to err.",
        f"In short: {split(table)[1]['method'].iloc[0]}.",
    ]
    return tags.p(" ".join(filter(None, sentences)))


def data(now: Analysing) -> str:
    """Every answer about the file, as the page put it."""
    form, said = now.form, []
    for name, field in now.reading_fields.items():
        texts = form.texts(name, field)
        if texts and name != "where":
            words = [str(form.value(name, field)) if x == SAME else field.options.get(x, x) for x in texts]
            said.append(f"{field.label}: {', '.join(words)}.")
    sheet = f"Sheet: {now.seen.sheet}. " * bool(now.seen.sheet)
    return f"{sheet}A row is: {rows.SHAPE.options[rows.shape_of(form)].lower()}. {' '.join(said)}"
