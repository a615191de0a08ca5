"""The errors of the model, the engine and the file readers, one for each cause."""

import difflib
from collections.abc import Iterable

_LISTED = 12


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


def suggestion(wrong: str, known: Iterable[str], otherwise: str = "") -> str:
    """Return a clause that names the nearest of ``known``, or else some of them.

    ``otherwise`` is advice to give in place of that list.
    """
    folded = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(wrong[:200].casefold(), folded, n=1):
        return f"; did you mean {folded[near[0]]!r}?"
    if otherwise or not folded:
        return f"; {otherwise or 'there is none to choose from'}"
    names = [*folded.values()]
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return f"; choose from {', '.join(names[:_LISTED])}{more}"
