"""Validators with which nova-api refuses a mistyped ``diskanti:`` extra spec."""

from typing import Any

from nova.api.validation.extra_specs import base

from nova_diskanti.cloud import disks


def register() -> list[base.ExtraSpecValidator]:
    return [
        _validator(
            "policy",
            "Which of an instance's local disks must be on different drives.",
            {"type": str, "pattern": _loosely("|".join(disks.DiskPolicy))},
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
    # The key is a parameter so that it is matched as loosely as it is read.
    return base.ExtraSpecValidator(
        name=f"diskanti:{{{key}}}",
        description=description,
        parameters=[{"name": key, "pattern": _loosely(key)}],
        value=value,
    )


def _loosely(pattern: str) -> str:
    return rf"\s*(?i:{pattern})\s*"
