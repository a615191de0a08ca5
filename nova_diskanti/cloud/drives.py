"""How drives appear in Placement. Compute reports them so; the scheduler reads it.

Each drive is a child provider of its compute node, with an inventory of
``RESOURCE_CLASS``. The compute node keeps ``DISK_GB``, so an instance's disks are
counted twice: in total on the node, and as one allocation on each drive they use.

A dedicated disk is allocated all of its drive's ``RESOURCE_CLASS``, so Placement itself
refuses it on a drive in use and refuses any later disk, whoever asks. It is also
allocated the drive's one ``DEDICATED_CLASS``, which tells it from a disk that merely
fills the drive. An older driver reports no such inventory, and gets no such disk.
"""

import base64
import contextlib
import enum
import re
from collections.abc import Collection, Mapping
from typing import Any

RESOURCE_CLASS = "CUSTOM_DISKANTI_GB"
DEDICATED_CLASS = "CUSTOM_DISKANTI_DEDICATED"
#: A drive class, in lower case. Its trait has it in upper case.
CLASS_PATTERN = "[a-z0-9_]{1,64}"

#: Set by the compute service on a drive that takes no disk, with a Reason's trait.
UNAVAILABLE_TRAIT = "CUSTOM_DISKANTI_UNAVAILABLE"
#: Set by an operator on a drive that is to be emptied.
DRAINING_TRAIT = "CUSTOM_DISKANTI_DRAINING"
#: A drive with any of these keeps its disks and takes no new one.
CLOSED_TRAITS = frozenset({UNAVAILABLE_TRAIT, DRAINING_TRAIT})
#: Set by a consolidation pass on a compute node that it is moving instances off.
EMPTYING_TRAIT = "CUSTOM_DISKANTI_EMPTYING"

_NAME_INFIX = "_DISKANTI_"
_MAPPING_PREFIX = "diskanti:"
_CLASS_PREFIX = "CUSTOM_DISKANTI_CLASS_"
_MOUNT_PREFIX = "CUSTOM_DISKANTI_MOUNT_"
_DEVICE_PREFIX = "CUSTOM_DISKANTI_DEVICE_"
_REASON_PREFIX = f"{UNAVAILABLE_TRAIT}_"
_MAX_TRAIT_LENGTH = 255


class Reason(enum.StrEnum):
    """Why a host has made a drive unavailable."""

    #: It lacks real free space. Its disks are sound.
    FULL = "full"
    #: It is mounted, but a write to it fails.
    FAILED = "failed"
    #: A write to it has not ended in time.
    HANGING = "hanging"
    UNMOUNTED = "unmounted"
    #: Its mount point is no longer listed, or holds another drive.
    REMOVED = "removed"
    #: The host is going back to Nova's own driver. Its disks are sound.
    OFF_DRIVES = "off_drives"

    @property
    def trait(self) -> str:
        return _REASON_PREFIX + self.name


def provider_name(node: str, drive_id: str) -> str:
    """Name a drive's provider. ``drive_id`` must outlive device names and order."""
    return f"{node}{_NAME_INFIX}{drive_id}"


def drive_id(node: str, name: str) -> str | None:
    """Undo provider_name(); None if that provider is not a drive of the node."""
    prefix = provider_name(node, "")
    return name.removeprefix(prefix) if name.startswith(prefix) else None


def is_open(traits: Collection[str]) -> bool:
    """Say whether a drive with these traits takes new disks."""
    return CLOSED_TRAITS.isdisjoint(traits)


def reason(traits: Collection[str]) -> Reason | None:
    """Return why a drive is unavailable. None if it is not, or its driver is older."""
    if UNAVAILABLE_TRAIT not in traits:
        return None
    return next((one for one in Reason if one.trait in traits), None)


def is_unreadable(traits: Collection[str]) -> bool:
    """Say whether a drive's host cannot use the disks that are on it."""
    sound = Reason.FULL, Reason.OFF_DRIVES
    return UNAVAILABLE_TRAIT in traits and reason(traits) not in sound


def is_reported(trait: str) -> bool:
    """Tell the traits by which a host describes a drive from an operator's own."""
    ours = UNAVAILABLE_TRAIT, _CLASS_PREFIX, _MOUNT_PREFIX, _DEVICE_PREFIX
    return trait.startswith(ours)


def class_trait(name: str) -> str:
    return _CLASS_PREFIX + name.upper()


def drive_class(traits: Collection[str]) -> str | None:
    name = _suffix(_CLASS_PREFIX, traits)
    return name and name.lower()


def is_class(name: str) -> bool:
    return re.fullmatch(CLASS_PATTERN, name) is not None


def location_traits(mount: str | None, device: str | None) -> set[str]:
    """Return the traits that give a drive's mount point and device, if they fit.

    A trait holds only capitals, digits and underscores, so the text is in base 32.
    Hosts share these few values. A serial would add a trait for every drive of the
    cloud to a table that Placement reads whole, so only the host gives that.
    """
    traits = {
        prefix + base64.b32encode(text.encode(errors="replace")).decode().rstrip("=")
        for prefix, text in ((_MOUNT_PREFIX, mount), (_DEVICE_PREFIX, device))
        if text
    }
    return {trait for trait in traits if len(trait) <= _MAX_TRAIT_LENGTH}


def mount_point(traits: Collection[str]) -> str | None:
    return _decoded(_MOUNT_PREFIX, traits)


def device(traits: Collection[str]) -> str | None:
    return _decoded(_DEVICE_PREFIX, traits)


def _decoded(prefix: str, traits: Collection[str]) -> str | None:
    if code := _suffix(prefix, traits):
        with contextlib.suppress(ValueError):
            return base64.b32decode(code + "=" * (-len(code) % 8)).decode()
    return None


def _suffix(prefix: str, traits: Collection[str]) -> str | None:
    found = [trait.removeprefix(prefix) for trait in traits if trait.startswith(prefix)]
    return min(found, default=None)


def mapping_key(disk: str) -> str:
    """Return the key of a disk (``disk``, ``disk.eph0``, ...) in ``mappings``.

    Its value is a list of one: the UUID of the drive's provider.
    """
    return _MAPPING_PREFIX + disk


def gb_by_drive(allocations: Mapping[str, Mapping[str, Any]]) -> dict[str, int]:
    """Return the GB that a consumer's allocations hold, by drive provider."""
    return {
        provider: allocation["resources"][RESOURCE_CLASS]
        for provider, allocation in allocations.items()
        if RESOURCE_CLASS in allocation["resources"]
    }


def dedicated(allocations: Mapping[str, Mapping[str, Any]]) -> frozenset[str]:
    """Return the drive providers that a consumer has to itself."""
    return frozenset(
        provider
        for provider, allocation in allocations.items()
        if DEDICATED_CLASS in allocation["resources"]
    )


def with_gb_by_drive(
    allocations: Mapping[str, Any],
    old: Collection[str],
    new: Mapping[str, int],
    dedicated: Collection[str] = (),
) -> dict[str, Any]:
    """Return the allocations with the ``new`` drives in place of the ``old``.

    For those that are ``dedicated``, give the drive's whole capacity as the GB.
    """
    held = {uuid: one for uuid, one in allocations.items() if uuid not in old}
    for uuid, gb in new.items():
        alone = {DEDICATED_CLASS: 1} if uuid in dedicated else {}
        held[uuid] = {"resources": {RESOURCE_CLASS: gb} | alone}
    return held
