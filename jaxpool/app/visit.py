"""The state of one tab: its uploads, its choices, and the work that follows from them."""

import collections
import functools
from collections.abc import Mapping

import pandas as pd

from jaxpool.app import looking
from jaxpool.app.choices import analyses, plans, rows
from jaxpool.app.choices.calls import File, Files, Request
from jaxpool.app.choices.form import Choices, Fields, Form
from jaxpool.app.examples import EXAMPLES
from jaxpool.app.work import Outcome, Runner, Slot
from jaxpool.design.answers import Answer

STEPS = ("data", "describe", "check", "results")


class Dataset:
    """The files of one upload, and what has been worked out from them."""

    def __init__(self, files: Files, runner: Runner, example: str = ""):
        self.files, self.example = files, example
        self.glimpse = Slot[looking.Glimpse](runner)
        self.overview = Slot[looking.Overview](runner)
        self.labels = collections.defaultdict[str, Slot[list[str]]](lambda: Slot(runner))
        self.tables = {view: Slot[pd.DataFrame](runner) for view in analyses.ANALYSES}
        self.pictures = {view: Slot[bytes](runner) for view in analyses.ANALYSES}

    def settings(self, given: Choices) -> tuple[str, str, str]:
        """The sheet, the encoding and the joined file."""
        form = Form(given)
        join = form.text("join", rows.JOIN.offering(self.files)) if len(self.files) > 1 else ""
        return "".join(given.get("sheet", ())[:1]), form.text("encoding", rows.DETAILS["encoding"]), join

    def look(self, given: Choices) -> Outcome[looking.Glimpse] | None:
        settings = self.settings(given)
        return self.glimpse.get(settings, lambda: looking.glimpse(self.files, *settings))


class Analysing:
    """A dataset under the present choices. A request is None while a field has a fault."""

    def __init__(self, data: Dataset, seen: looking.Glimpse, given: Choices):
        self.data, self.seen, self.form = data, seen, Form(given, seen.likely, seen.columns)
        self.file_fields = rows.file_fields(self.form, list(data.files), seen.keys)
        self.reading_fields: Fields = rows.row_fields(self.form) | self.file_fields
        self.view = self.form.text("view", analyses.VIEW)
        self.layout = analyses.layout(self.form, self.view)

    @functools.cached_property
    def reading(self) -> Request | None:
        if self.form.faulty(self.reading_fields):
            return None
        options = rows.reading_options(self.form, self.reading_fields)
        options |= {"sheet": self.seen.sheet} if self.seen.sheet else {}
        files = [File(x) for x in self.data.files if File(x) != options.get("join")]
        return Request.of_table("estimate", "estimate", files, options)

    @functools.cached_property
    def request(self) -> Request | None:
        if self.reading is None or self.form.faulty(self.layout.fields()):
            return None
        return analyses.request(self.form, self.view, list(self.reading.files), self.reading.flags)

    def overview(self) -> Outcome[looking.Overview] | None:
        if (reading := self.reading) is None:
            return None
        return self.data.overview.get(reading, lambda: reading.call.apply(looking.overview, self.data.files))

    def table(self) -> Outcome[pd.DataFrame] | None:
        if (request := self.request) is None:
            return None

        def job() -> pd.DataFrame:
            table = request.call.run(self.data.files)
            assert isinstance(table, pd.DataFrame)
            return table

        return self.data.tables[self.view].get(request, job)

    def labels(self, column: str) -> Outcome[list[str]] | None:
        settings = self.data.settings(self.form.given)
        job = functools.partial(looking.labels, self.data.files, self.seen, column, *settings[1:])
        return self.data.labels[column].get(settings, job)


class Visit:
    def __init__(self, runner: Runner):
        self._runner = runner
        self.planning, self.step, self.message = False, STEPS[0], ""
        self.data: Dataset | None = None
        self.arriving: Dataset | None = None  # it replaces `data` only if it can be read
        self.choices, self.plan_choices = dict[str, list[str]](), dict[str, list[str]]()
        self.asked = dict[str, Request]()
        self.answers = {topic: Slot[Answer](runner) for topic in plans.TOPICS}
        self.curves = {topic: Slot[bytes](runner) for topic in plans.TOPICS}
        self._earlier = list[tuple[set[str], dict[str, list[str]]]]()  # choices, after the columns they need
        self._checked = False

    def act(self, action: Mapping[str, object]) -> None:
        """Whatever the page sent. What it cannot have meant is passed over."""
        if isinstance(changes := action.get("set"), Mapping):
            self._set({k: list(map(str, x)) for k, x in changes.items() if isinstance(x, list | tuple)})
        if (name := str(action.get("example"))) in EXAMPLES:
            self.receive({name: EXAMPLES[name].contents()}, name)
        if (place := action.get("go")) in ("plan", "analyse"):
            self.planning = place == "plan"
        elif place in STEPS and self.can_go(str(place)):
            self.step, self.message = str(place), ""
            self._checked |= place == "results"
        if "calculate" in action and (request := self.plan()) is not None:
            self.asked[self.topic] = request

    def _set(self, changes: dict[str, list[str]]) -> None:
        if self.planning:
            self.plan_choices = self.plan_choices | changes
        else:
            self.choices = rows.changed(self.choices, changes)
            self._checked &= self.step == "results"

    def receive(self, files: Files, example: str = "") -> None:
        self.stop("")
        self.arriving = Dataset(files, self._runner, example)

    def stop(self, message: str) -> None:
        """Back to the first screen, with all that was chosen."""
        self.planning, self.step, self.message, self.arriving = False, "data", message, None
        self.asked.clear()

    def settle(self) -> None:
        """Takes up an upload once it has been looked at, with the latest choices that fit its columns."""
        if (new := self.arriving) is None or (looked := new.look({})) is None:
            return
        self.arriving = None
        if looked.error and looked.question is None:
            self.stop(f"Could not use {', '.join(new.files)}. {looked.error}")
            return
        if (old := self.analysing()) is not None:
            named = (old.form.texts(*x) for x in rows.column_fields(old.form).items())
            self._earlier.append(({x for y in named for x in y} & set(old.seen.columns), self.choices))
        columns = set(looked.value.columns if looked.value else ())
        fitting = [choices for needs, choices in self._earlier if needs and needs <= columns]
        choices = EXAMPLES[new.example].choices if new.example else fitting[-1] if fitting else {}
        self.choices = {name: list(x) for name, x in choices.items() if name != "encoding"}
        self.data, self.step, self._checked = new, "describe", False

    def analysing(self) -> Analysing | None:
        looked = self.data.look(self.choices) if self.data else None
        if self.data is None or looked is None or looked.value is None:
            return None
        return Analysing(self.data, looked.value, self.choices)

    def can_go(self, step: str) -> bool:
        """Nothing is estimated until the user has seen what was read."""
        if step in ("data", "describe"):
            return step == "data" or self.data is not None
        if (now := self.analysing()) is None or now.reading is None:
            return False
        if step == "check" or self._checked:
            return True
        read = now.overview() if self.step == "check" else None
        return read is not None and read.value is not None

    @property
    def topic(self) -> str:
        return Form(self.plan_choices).text("topic", plans.TOPIC)

    def plan(self) -> Request | None:
        form = Form(self.plan_choices)
        faulty = form.faulty(plans.plan_fields(form, self.topic))
        return None if faulty else plans.plan_request(form, self.topic)

    def answer(self, request: Request) -> Outcome[Answer] | None:
        def job() -> Answer:
            answer = request.call.run()
            assert isinstance(answer, Answer)
            return answer

        return self.answers[self.topic].get(request, job)
