"""Validators with which nova-api refuses a mistyped ``diskanti:`` extra spec."""

from typing import Any

from nova.api.validation.extra_specs import base

from nova_diskanti.cloud import disks


def register() -> list[base.ExtraSpecValidator]:
    return [
        _validator(
            "policy",
            "Which of an instance's local disks must be on different drives.",
            {"type": str, "pattern": rf"\s*(?i:{'|'.join(disks.DiskPolicy)})\s*"},
        ),
        _validator(
            "ephemeral_disks",
            "The number of equal disks into which the ephemeral space is split.",
            {"type": int, "min": 1, "max": disks.MAX_EPHEMERAL_DISKS},
        ),
    ]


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
