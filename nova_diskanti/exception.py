"""The errors of the model and the engine, one class for each cause."""

import difflib
from collections.abc import Iterable


class DiskantiError(Exception):
    """Base class. The message is written for the person who must act on it."""


class InvalidProblem(DiskantiError):
    """The problem is malformed or contradicts itself."""


class InvalidPlan(DiskantiError):
    """A plan breaks a rule of its problem."""


class UnknownPlugin(DiskantiError):
    """No driver or solver has that name."""


class ModelTooLarge(DiskantiError):
    """A driver refuses to build a model that would not fit in memory."""


class SolverError(DiskantiError):
    """The solver failed on a model."""


class SolverUnavailable(SolverError):
    """The solver is not installed, or its licence does not cover the model."""


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """Return a clause that names the nearest of ``known``, if one is near."""
    folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(wrong.casefold(), folded, n=1)
    return f"; did you mean {folded[near[0]]!r}?" if near else ""
