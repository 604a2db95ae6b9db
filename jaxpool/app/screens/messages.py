"""Notices, errors and questions, in the words of the page."""

import re
from collections.abc import Sequence
from typing import TypeVar

from htmltools import Tag, TagChild, tags

from jaxpool.app.choices import analyses, rows
from jaxpool.app.choices.form import Field, Fields, Form
from jaxpool.app.screens.controls import control, radios
from jaxpool.app.screens.frame import button
from jaxpool.app.work import Outcome
from jaxpool.files.remarks import Question

T = TypeVar("T")
_MOST_WORDS = 12  # with more, the column is probably not one of positives and negatives
_FIELDS = rows.COLUMNS | rows.DETAILS | analyses.FIELDS
_FIELDS |= {"sheet": rows.SHEET, "join": rows.JOIN, "on": rows.ON, "where": rows.WHERE, "screen": rows.SCREEN}
_FIELDS |= dict.fromkeys(("estimator", "interval"), analyses.FIELDS["method"])
LABELS = {name: field.label for name, field in _FIELDS.items()} | {
    "positive_below": "Ct values",
    "positive_above": "Reads or densities",
    "positive": "Positive",
    "negative": "Negative",
    "ignore": "Leave those rows out",
    "bayes": "Bayesian",
    "empty": rows.EMPTY.label,
}
_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_FLAG = re.compile(
    rf"(?:\b(?P<verb>[Gg]ive|try) )?(?<![\w-])--(?P<name>[a-z][a-z-]*)"
    rf"(?: (?P<value>{_QUOTED})| (?:N|COLUMN|WORD|FILE)\b)?(?P<more> (?=--))?|{_QUOTED}"
)
# Remedies that the page has under another form.
_REWORDED = {
    '--negative "", or likewise --negative NA': "--empty 'Negative'",
    '--negative ""': "--empty 'Negative'",
    "jaxpool test --method simulation calibrates it.": "The command line's test, by simulation, is safer.",
    "compare the criterion 'mse'": "fill in the number of pools to allow for that",
    "Give costs, for the criterion 'cost', or count, for 'mse',": "Fill in the costs or the number of pools,",
    "leave out --bayes, --members, --estimator and --interval": "give --estimator 'Maximum likelihood'",
    "Raise --draws, --warmup or --target-acceptance, or choose": "Choose",
    "is defined for the Independent model only": "does not allow for clusters",
    "For Clustered() use 'profile'": "Give --interval 'Maximum likelihood'",
    "PooledInfRate. Use profile": "PooledInfRate. Give --interval 'Maximum likelihood'",
    "Give --interval exact": "Under “Method and limits”, give --interval 'Exact limits'",
    "from the null ": "from the threshold ",
    "it does not lie on the side of the alternative": "the true prevalence must be on the side to be shown,",
    "use estimate with --bayes": "give --estimator 'Bayesian'",
}
_ASKS = {
    "words": "What do these results mean?",
    "date_order": "In which order are the dates written?",
    "decimal": "How are the numbers written?",
    "encoding": "Which alphabet is the file in?",
    "missing_size": "How large was a pool that has no size?",
    "pool_result": "Which result counts when a pool's rows disagree?",
    "pool_size": "Which size counts when a pool's rows disagree?",
    "sheet": "Which sheet holds the results?",
}


def plain(text: str) -> list[TagChild]:
    """The library names a setting by its flag. The page names it by its label. Quoted text is left alone."""
    for theirs, ours in _REWORDED.items():
        text = text.replace(theirs, ours)
    parts, done = list[TagChild](), 0
    for found in _FLAG.finditer(text):
        if (label := LABELS.get((found["name"] or "").replace("-", "_"))) is None:
            continue
        verb = {"Give": "Set ", "give": "set ", "try": "set "}.get(found["verb"], "")
        joined = bool(parts) and found.start() == done
        value = f"{' to' if verb or joined else ''} {found['value']}" if found["value"] else ""
        parts += [text[done : found.start()] + verb, tags.b(label), value + " and " * bool(found["more"])]
        done = found.end()
    return [*parts, text[done:]]


def notice(text: str, *more: TagChild) -> Tag:
    return tags.div(tags.p(*plain(text)), *more, class_="notice")


def alert(text: str, *more: TagChild) -> Tag:
    return tags.div(tags.p(*plain(text)), *more, class_="notice problem", role="alert")


def working(doing: str) -> Tag:
    return tags.p(tags.span(class_="spinner"), f"{doing}…", class_="working", role="status")


def unfinished(faulty: Sequence[Field]) -> Tag:
    return tags.p("Still to fill in or correct: " + ", ".join(x.label for x in faulty) + ".", class_="notice")


def trouble(form: Form, outcome: Outcome[T] | None, answered: Fields) -> TagChild:
    """An outcome's error, as a question where an answer would settle it, with the answers given so far."""
    question = outcome.question if outcome else None
    asked = _asked(question) if question else {}
    if outcome and outcome.error and not asked:
        many = "The column holds many different values. Is it the right one? " * bool(question)
        return [alert(many + outcome.error), _answers(form, answered, None)]
    return [None, _answers(form, answered | asked, question if asked else None)]


def _asked(question: Question) -> Fields:
    if question.option == "words":
        words = question.answers if len(question.answers) <= _MOST_WORDS else ()
        return {rows.WORD + word: rows.word_field(word) for word in words}
    if question.option == "sheet":
        return {"sheet": rows.SHEET.offering(question.answers)}
    field = rows.DETAILS[question.option]
    return {question.option: field.among(question.answers) if question.answers else field}


def _answers(form: Form, fields: Fields, question: Question | None) -> Tag | None:
    if not fields:
        return None
    inputs = [
        radios(form, name, field) if 0 < len(field.options) <= 4 else control(form, name, field)
        for name, field in sorted(fields.items())
    ]
    if question is None:
        forget = button("Ask me again", {"set": {name: [""] for name in fields}}, "quiet")
        top = [tags.div(tags.h2("Your answers"), forget, class_="titled")]
    else:
        also = _ALSO.get(question.option, "")
        if question.option == "words" and any(
            re.match(r"(?i)[<>\d]|undet|no c", x) for x in question.answers
        ):
            also = "If the column holds Ct values, or numbers of positive pools, go back and say so."
        top = [tags.h2(_ASKS[question.option]), tags.p(f"{question.evidence} {also}")]
    return tags.section(*top, *inputs, id="questions", class_="card asking" if question else "card")


_ALSO = {
    "words": "Nothing is taken for a negative unless you say so.",
    "pool_result": "If its rows are tests for different pathogens, or the id is reused, say so in step 2.",
}
