"""Validators with which nova-api refuses a mistyped ``diskanti:`` extra spec."""

from typing import Any

from nova.api.validation.extra_specs import base
from oslo_utils import strutils

from nova_diskanti.cloud import disks, drives, groups
from nova_diskanti.model import Across

_BOOLEAN = "|".join((*strutils.TRUE_STRINGS, *strutils.FALSE_STRINGS))


def register() -> list[base.ExtraSpecValidator]:
    return [
        _validator(
            "policy",
            "Which of an instance's local disks must be on different drives.",
            _one("|".join(disks.DiskPolicy)),
        ),
        _validator(
            "ephemeral_disks",
            "The number of equal disks into which the ephemeral space is split.",
            {"type": int, "min": 1, "max": disks.MAX_EPHEMERAL_DISKS},
        ),
        _validator(
            "root_class",
            "The class of the root disk's drive, or any.",
            _one(drives.CLASS_PATTERN),
        ),
        _validator(
            "ephemeral_class",
            "The class of every ephemeral disk's drive, or a list with one for each.",
            _list(drives.CLASS_PATTERN),
        ),
        _validator(
            "root_dedicated",
            "Whether the root disk has its drive to itself.",
            _one(_BOOLEAN),
        ),
        _validator(
            "ephemeral_dedicated",
            "Whether every ephemeral disk has its drive to itself, or a list with one "
            "value for each.",
            _list(_BOOLEAN),
        ),
        _validator(
            groups.EXTRA_SPEC,
            "What keeps the members of the instance's anti-affinity group apart.",
            _one("|".join(Across)),
        ),
    ]


def _one(pattern: str) -> dict[str, Any]:
    return {"type": str, "pattern": rf"\s*(?i:{pattern})\s*"}


def _list(pattern: str) -> dict[str, Any]:
    one = _one(pattern)["pattern"]
    return {"type": str, "pattern": f"{one}(,{one})*"}


def _validator(
    key: str, description: str, value: dict[str, Any]
) -> base.ExtraSpecValidator:
    # Both halves are parameters, so that they are matched as loosely as they are read.
    return base.ExtraSpecValidator(
        name=f"{{diskanti}}:{{{key}}}",
        description=description,
        parameters=[{"name": n, "pattern": _loosely(n)} for n in ("diskanti", key)],
        value=value,
    )


def _loosely(word: str) -> str:
    """Match any case and spacing. Nova splits this at a colon, which bars ``(?i:``."""
    return "".join(rf"\s*[{letter}{letter.upper()}]" for letter in word) + r"\s*"
