"""What the package raises and warns with."""

import warnings


class TdagwphError(Exception):
    """A failure whose message is written for the user. The command prints `label` before it."""

    label = "Error"
    exit_status = 1


class InputError(TdagwphError, ValueError):
    """A file or a setting is wrong; running again cannot help."""

    label = "Input error"
    exit_status = 2


class TooLargeError(InputError):
    """The request needs more memory than there is."""

    label = "Too large"
    exit_status = 3


class NumericalError(TdagwphError, ArithmeticError):
    """The propagation lost its accuracy."""

    label = "Numerical error"
    exit_status = 4


class TdagwphWarning(UserWarning):
    """Something that a reader of the result should know. A run stores these in its result."""


def warn(message: str) -> None:
    """Issue a `TdagwphWarning`."""
    warnings.warn(message, TdagwphWarning, stacklevel=2)
