"""The page's plots. Each point of a design's curve is one more call of a public function."""

import dataclasses
import io
import threading
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import jaxpool as jp
from jaxpool.app.choices.calls import Call, Request
from jaxpool.design.answers import Answer
from jaxpool.design.surveys.acceptance import AcceptancePlan
from jaxpool.design.surveys.clusters import ClusterDesign, Detection
from jaxpool.design.surveys.pool_size import PoolSize
from jaxpool.design.surveys.power import SurveyPower
from jaxpool.errors import InputError
from jaxpool.files.cells.labels import label_of
from jaxpool.plots.canvas import GUIDE, finish, literal
from jaxpool.plots.groups import estimates_picture
from jaxpool.plots.trends import trend_picture

_DRAWING = threading.Lock()  # matplotlib's fonts and typesetter are shared by all threads
_MOST_PAIRS = 60


def _png(draw: Callable[[Axes], object], height: float = 4) -> bytes:
    with _DRAWING:
        figure, stream = Figure((9, height), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(stream, format="png", dpi=150)
    return stream.getvalue()


def of_table(table: pd.DataFrame, view: str) -> bytes:
    if view == "compare":
        if len(table) > _MOST_PAIRS:
            raise InputError(f"There are more than {_MOST_PAIRS} pairs to draw.")
        return _png(lambda ax: _pairs(ax, table), 1.4 + 0.26 * len(table))
    if view == "index":
        return _png(lambda ax: _index(ax, table), 1.8 + 0.24 * min(max(len(table), 4), 24))
    with _DRAWING:
        return (trend_picture if view == "trend" else estimates_picture)(table, "png")


def _index(ax: Axes, table: pd.DataFrame) -> None:
    """The plot of prevalences, with the index in their place."""
    index = {"prevalence": "vector_index", "lower": "vector_index_lower", "upper": "vector_index_upper"}
    shown = table.iloc[:, : list(table).index("pools") + 1].assign(status=table["status"])
    jp.plots.estimates(shown.assign(**{name: table[x] for name, x in index.items()}), ax=ax)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_label_text().casefold() == "prevalence":
            axis.set_label_text("infected vectors per trap night")


def _pairs(ax: Axes, table: pd.DataFrame) -> None:
    at, rows = list(table).index("first"), np.arange(len(table))
    contrast, results = str(table.columns[at + 2]), table.iloc[:, at + 2 :]
    value, lower, upper = (results[x].to_numpy(float) for x in (contrast, "lower", "upper"))
    if contrast == "ratio":
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        every = np.concatenate([value, lower, upper, [1]])
        finite = every[(every > 0) & np.isfinite(every)]
        ax.set_xlim(finite.min() / 2, finite.max() * 2)
        lower, upper = (np.clip(x, *ax.get_xlim()) for x in (lower, upper))
    ax.hlines(rows, lower, upper, lw=1.2)
    ax.plot(value, rows, "o")
    ax.axvline(contrast == "ratio", **GUIDE)
    names = [
        f"{label_of(row[:at]) + ': ' if at else ''}{label_of([row[at]])} and {label_of([row[at + 1]])}"
        for row in table.to_numpy(object)
    ]
    ax.set_yticks(rows, [literal(x if len(x) <= 60 else f"{x[:29]}…{x[-30:]}") for x in names])
    ax.set_ylim(len(table) - 0.4, -0.6)
    finish(ax, contrast + (f" per {results['per'].iloc[0]:,}" if "per" in results else ""), "")


@dataclasses.dataclass(frozen=True)
class _Curve:
    x_name: str
    y_name: str  # of a share
    x: list[float]
    y: list[float]
    marks: dict[str, tuple[float, float]]
    x_is_share: bool = False

    def draw(self, ax: Axes) -> None:
        ax.plot(self.x, self.y)
        rising = self.y[-1] > self.y[0]  # the words go on the side that the curve leaves free
        for words, (x, y) in self.marks.items():
            ax.plot(x, y, "o", color="C1", markersize=8, clip_on=False)
            ax.annotate(words, (x, y), (7, -15 if rising else 6), textcoords="offset points")
        finish(ax, self.x_name, self.y_name).set(xlim=(0, None), ylim=(0, None))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.xaxis.set_major_formatter(PercentFormatter(1) if self.x_is_share else "{x:,.10g}")


def of_plan(answer: Answer, request: Request) -> bytes:
    return _png(curve(answer, request).draw)


def curve(answer: Answer, request: Request) -> _Curve:
    call = request.call
    if isinstance(answer, PoolSize):
        best = {"the best size": (float(answer.size), float(answer.efficiency[answer.size - 1]))}
        sizes, efficiency = answer.sizes.tolist(), answer.efficiency.tolist()
        return _Curve("pool size", "precision, against the best size", sizes, efficiency, best)
    if isinstance(answer, ClusterDesign):
        budget = _given(request, "budget")
        budgets = [x for x in budget * np.geomspace(0.25, 4, 9) if x >= 2 * answer.cluster_cost]
        errors = [_read(call.but(budget=float(x)), "standard_error") for x in budgets]
        yours = {"your budget": (budget, answer.standard_error or 0)}
        return _Curve("budget", "standard error of the prevalence", budgets, errors, yours)
    if isinstance(answer, SurveyPower):
        keywords = {name: x for name, x in call.keywords.items() if name != "power"}
        formula = Call("design.survey_power", call.arguments, keywords).but(replicates=0)
        marks = {"in simulation": (float(answer.clusters), answer.simulated_power or 0)}
        if answer._needed != answer.clusters:
            marks["enough, in simulation"] = answer._needed, _given(request, "power")
        sites = _sites(max(answer.clusters, answer._needed))
        powers = [_read(formula.but(clusters=x), "power") for x in sites]
        return _Curve("sites", "power, by formula", sites, powers, marks)
    if isinstance(answer, Detection):
        sites = _sites(given := _given(request, "clusters"))
        chances = [_read(call.but(clusters=x), "detection") for x in sites]
        yours = {"your survey": (given, answer.detection)}
        return _Curve("sites", "chance of a positive pool", sites, chances, yours)
    assert isinstance(answer, AcceptancePlan)
    return _passing(answer, request)


def _passing(plan: AcceptancePlan, request: Request) -> _Curve:
    lot = "rejectable" in request.flags
    bad = _given(request, "rejectable" if lot else "threshold")
    marks = {"a bad lot" if lot else "the threshold": (bad, plan.consumer_risk)}
    if lot:
        marks["a good lot"] = _given(request, "acceptable"), 1 - plan.producer_risk
    assay = jp.Assay(_given(request, "sensitivity", 1), _given(request, "specificity", 1))
    passes = jp.Pools(
        int(_given(request, "size")), plan.pools, np.arange(plan.acceptance_number + 1)[:, None]
    )
    truth = np.linspace(0, min(1.6 * bad, 1), 81)
    chances = np.exp(jp.Independent(assay).log_likelihood({"prevalence": truth[:, None]}, passes)).sum(1)
    return _Curve("true prevalence", "chance of passing", truth.tolist(), chances.tolist(), marks, True)


def _sites(chosen: float) -> list[float]:
    return np.unique(np.linspace(1, max(2 * chosen, 10), 25).round().astype(int)).tolist()


def _given(request: Request, name: str, default: float | None = None) -> float:
    value = request.flags.get(name, default)
    assert isinstance(value, int | float)
    return value


def _read(call: Call, name: str) -> float:
    return float(getattr(call.run(), name))
