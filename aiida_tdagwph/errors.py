"""What the package raises and warns with."""

import errno
import warnings
from typing import Self

# For each way in which a write can run out of room, what to do.
NO_ROOM = {
    errno.ENOSPC: "free some space, or write to another disk",
    errno.EDQUOT: "free some of your quota, or write to another disk",
    errno.EFBIG: "raise the limit on the size of files (ulimit -f), or write to another disk",
}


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


class WriteError(InputError):
    """A file could not be written. Any earlier file of that name is as it was."""

    @classmethod
    def of(cls, place: object, error: OSError) -> Self:
        advice = f"; {NO_ROOM[error.errno]}" if error.errno in NO_ROOM else ""
        return cls(f"{place}: cannot be written: {error.strerror or error}{advice}")


class NumericalError(TdagwphError, ArithmeticError):
    """The propagation lost its accuracy."""

    label = "Numerical error"
    exit_status = 4


class StoppedError(TdagwphError):
    """The run was asked to end early. It can go on from its checkpoint."""

    label = "Stopped"
    exit_status = 5


class DeviceError(TdagwphError):
    """There is no GPU that can be used."""

    label = "No GPU"
    exit_status = 6


class VersionError(TdagwphError):
    """The engine is not of the version that its caller needs."""

    label = "Wrong version"
    exit_status = 7


class CheckpointError(InputError):
    """A checkpoint is damaged, or belongs to another run."""

    label = "Checkpoint error"
    exit_status = 8


class UnstableError(InputError):
    """A phonon has an imaginary frequency."""

    label = "Unstable phonons"


class SumRuleError(InputError):
    """A vertex lets a rigid shift of the crystal change its bands."""

    label = "Broken sum rule"


class MismatchError(InputError):
    """Files that must come from one crystal, or from one set of wavefunctions, do not."""

    label = "Mismatch"


class TdagwphWarning(UserWarning):
    """Something that a reader of the result should know. A run stores these in its result."""


def warn(message: str) -> None:
    """Issue a `TdagwphWarning`."""
    warnings.warn(message, TdagwphWarning, stacklevel=2)
