"""The exceptions and warnings that jaxpool raises on purpose."""


class InputError(ValueError):
    """Data or options that cannot be used. The message names the cause."""


class PrecisionError(RuntimeError):
    """A function was traced while JAX was limited to 32-bit numbers."""


class Notice(UserWarning):
    """Something to know about a result, such as rows left out or a fit that failed."""
