"""Numbers with their nouns."""


def plural(number: float, noun: str, *, many: str | None = None, style: str = ",") -> str:
    """As in "1 row" and "1,200 rows". `many` is an irregular plural, and `style` the number's format."""
    return f"{number:{style}} {noun if number == 1 else many or noun + 's'}"
