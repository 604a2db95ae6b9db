"""The questions about a file: what a row is, which columns say what, and how its cells are to be read."""

from collections.abc import Mapping, Sequence

from jaxpool.app.choices.calls import File, Value
from jaxpool.app.choices.form import Field, Fields, Form

SHAPES = {
    "pool": ("One pool", "25 mosquitoes, negative"),
    "pools": ("Several pools of one size", "40 pools of 10, 3 positive"),
    "totals": ("Totals", "1,000 flies in 40 pools, 4 positive"),
    "member": ("One member of a pool", "Bat 7, in pool P2, positive"),
    "test": ("One test for one pathogen", "Vial 12, West Nile virus, negative"),
    "list": ("A test that lists its members", "Samples 1; 2; 3, positive"),
}
_ENCODINGS = {
    "utf-8": "Unicode (UTF-8)",
    "cp1252": "Western European",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "koi8-r": "Cyrillic (KOI8)",
    "cp866": "Cyrillic (DOS)",
    "cp1253": "Greek",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp874": "Thai",
    "cp932": "Japanese",
    "euc-jp": "Japanese (EUC)",
    "cp949": "Korean",
    "gb18030": "Simplified Chinese",
    "big5": "Traditional Chinese",
}
_UNSAID = "As the file shows"

SHAPE = Field("What is one row?", "choice", options={k: x for k, (x, _) in SHAPES.items()}, default="pool")
SHEET = Field("Sheet", "choice", blank="Whichever has the columns")
JOIN = Field("Table with more columns", "choice", blank="None: stack the files")
COLUMNS = {
    "pool": Field("Pool id", "columns", "If ids start again at each site, add the site."),
    "size": Field("Pool size", "amount", "How many individuals are in each pool.", needed=True),
    "individuals": Field("Individuals in all", "amount", "The total in all the row's pools.", needed=True),
    "count": Field("Number of pools", "amount", blank="It is in the result, as in 3/40"),
    "members": Field("Members", "column", "The ids of those in the test, such as 1;2;3.", needed=True),
    "target": Field("Pathogen", "column", "What each row was tested for.", needed=True),
    "result": Field("Result", "columns", "If each pathogen has a column, add them all.", needed=True),
}
_POSITIVES = Field("Positive pools", "columns", "How many of the row's pools were positive.", needed=True)
MEASURE = Field(
    "The results are",
    "choice",
    options={
        "words": "Positive or negative",
        "positive_below": "Ct values: low is positive",
        "positive_above": "Reads or densities: high is positive",
    },
    default="words",
)
CUT_OFFS = {
    "positive_below": Field("Positive below a Ct of", "number", "Your laboratory's cut-off.", needed=True),
    "positive_above": Field("Positive above", "number", "Your laboratory's cut-off.", needed=True),
}
# What the reader may ask about.
DETAILS = {
    "date_order": Field(
        "Order of dates",
        "choice",
        options={"dmy": "Day, month, year", "mdy": "Month, day, year", "ymd": "Year, month, day"},
        blank=_UNSAID,
    ),
    "decimal": Field(
        "Decimal mark",
        "choice",
        options={".": "A point: 1,200 is twelve hundred", ",": "A comma: 1.200 is twelve hundred"},
        blank=_UNSAID,
    ),
    "encoding": Field("Alphabet of the file", "choice", options=_ENCODINGS, blank=_UNSAID),
    "missing_size": Field("Size to assume", "whole", "For a pool whose size is missing."),
    "pool_result": Field(
        "If a pool's rows disagree",
        "choice",
        options={
            "any": "It is positive if any row is",
            "all": "It is positive only if all rows are",
            "first": "Use its first result",
            "last": "Use its last result",
        },
        blank="Ask me",
    ),
    "pool_size": Field(
        "If a pool's rows differ in size",
        "choice",
        options={"sum": "Add them up: each is a part of the pool", "largest": "Use the largest"},
        blank="Ask me",
    ),
}
EMPTY = Field(
    "An empty result means", "choice", options={"negative": "Negative"}, blank="Not tested: leave the row out"
)
SCREEN = Field("Screening test", "label", "A first test, whose negative is a negative for all the others.")
_SCREEN_COLUMN = Field(SCREEN.label, "column", SCREEN.hint, keyword="screen")
ON = Field("Match the tables by", "columns", "A column that both have, such as the pool's id.", needed=True)
WHERE = Field("Use only some rows", "columns", blank="Use all rows")
MEANINGS = {"positive": "Positive", "negative": "Negative", "ignore": "Leave those rows out"}
WORD, ONLY = "word:", "only:"  # before a result, and before a column, these name fields


def shape_of(form: Form) -> str:
    return form.text("shape", SHAPE)


def column_fields(form: Form) -> Fields:
    shape, each = shape_of(form), COLUMNS
    if shape in ("pools", "totals"):
        amount = "size" if shape == "pools" else "individuals"
        return {amount: each[amount], "count": each["count"], "result": _POSITIVES}
    fields = {
        "pool": {"size": each["size"]},
        "member": {
            "pool": each["pool"].but(needed=True),
            "size": each["size"].but(needed=False, blank="Count the pool's rows"),
        },
        "test": {name: each[name] for name in ("pool", "size", "target")},
        "list": {"members": each["members"]},
    }[shape] | {"result": each["result"], "measure": MEASURE}
    measure = form.text("measure", MEASURE)
    return fields | {name: field for name, field in CUT_OFFS.items() if name == measure}


def detail_fields(form: Form) -> Fields:
    shape = shape_of(form)
    pooled = shape in ("member", "test") and bool(form.texts("pool", COLUMNS["pool"]))
    sized = pooled and bool(form.texts("size", COLUMNS["size"]))
    applies = {"missing_size": shape != "list", "pool_result": pooled, "pool_size": sized}
    screen = {"screen": SCREEN} if shape == "test" else {"screen_column": _SCREEN_COLUMN}
    return {"empty": EMPTY} | {k: x for k, x in DETAILS.items() if applies.get(k, True)} | screen


def filter_fields(form: Form) -> Fields:
    # The command line could not tell such a name from the sign that follows it.
    where = WHERE.offering(x for x in form.columns if "=" not in x and not x.endswith(("!", "<", ">")))
    chosen = form.texts("where", where)
    return {"where": where} | {
        ONLY + x: Field(f"Keep where {x} is", "labels", blank="Anything at all") for x in chosen
    }


def word_field(word: str) -> Field:
    return Field(f"“{word}” means", "choice", options=MEANINGS)


def word_fields(form: Form) -> Fields:
    """The results whose meaning the user has given."""
    fields = {x: word_field(x.removeprefix(WORD)) for x in sorted(form.given) if x.startswith(WORD)}
    return {name: field for name, field in fields.items() if form.text(name, field)}


def file_fields(form: Form, names: Sequence[str], keys: Sequence[str]) -> Fields:
    """`keys` are the columns that a joined table shares with the others."""
    if len(names) < 2:
        return {}
    join = JOIN.offering(names)
    if not form.text("join", join):
        return {"join": join}
    return {"join": join, "on": ON.offering([x for x in keys if "=" not in x] or [""])}


def row_fields(form: Form) -> Fields:
    return column_fields(form) | detail_fields(form) | filter_fields(form) | word_fields(form)


def reading_options(form: Form, fields: Fields) -> dict[str, Value]:
    """The reader's keywords, from fields that have no fault."""
    found, words = form.values(fields), dict[str, list[Value]]()
    if found.pop("empty", None):
        words["negative"] = [""]
    where = {x.removeprefix(ONLY): found.pop(x) for x in list(found) if x.startswith(ONLY)}
    for name in [x for x in found if x.startswith(WORD)]:
        words.setdefault(str(found.pop(name)), []).append(name.removeprefix(WORD))
    if "join" in found:
        found["join"] = File(str(found["join"]))
    options = {name: x for name, x in found.items() if name not in ("measure", "where")}
    return {**options, **words, **({"where": where} if where else {})}


def changed(choices: dict[str, list[str]], changes: dict[str, list[str]]) -> dict[str, list[str]]:
    """A number that was a code could be a count under another description, so its meaning is forgotten."""
    anew = changes.keys() & {"shape", "result", "measure"}
    codes = {x for x in choices if anew and x.startswith(WORD) and any(map(str.isdigit, x))}
    return {name: x for name, x in choices.items() if name not in codes} | changes


def following(form: Form, remedy: Mapping[str, str | list[str]]) -> dict[str, list[str]]:
    """The choices that give the reader the options which one of its doubts suggests."""
    choices = {name: [x] if isinstance(x, str) else x for name, x in remedy.items()}
    signs = {"target": "test", "pool": "member", "individuals": "totals", "count": "pools"}
    shape = next((shape for name, shape in signs.items() if name in remedy), shape_of(form))
    if shape != "test" and "screen" in choices:
        choices["screen_column"] = choices.pop("screen")
    # What is likely depends on the shape, so the columns that stay are made explicit.
    kept = {name: form.texts(name, field) for name, field in column_fields(form).items()}
    return {name: x for name, x in kept.items() if x} | choices | {"shape": [shape]}
