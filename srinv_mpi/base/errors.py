"""The failures that users can meet, each with the exit status of the command."""

import numpy as np


class SrinvError(Exception):
    """A failure whose message is meant for the user."""

    status = 2


class InputError(SrinvError, ValueError):
    """Bad input or usage, or a problem that cannot fit in memory."""


class NotPositiveDefinite(InputError, np.linalg.LinAlgError):
    """The matrix is singular or indefinite."""


class NotConverged(SrinvError, RuntimeError):
    """The accuracy that was asked for was not reached."""

    status = 3


class Checkpointed(SrinvError):
    """The run saved its state and stopped; the same call resumes it."""

    status = 75


class SrinvWarning(UserWarning):
    """The answer stands, but the user should know something about it."""
