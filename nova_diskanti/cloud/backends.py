"""Hosts' image back ends, and which of them Nova can move a server's disks between.

Nova moves a server between any two hosts. Where their ``[libvirt] images_type``
differ, it copies nothing, makes new disks from the image and reports success. Neither
Placement nor Nova's databases record that option. So the compute driver reports it as
a trait of each drive, and operators declare it for other hosts.
"""

import enum
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from nova_diskanti.cloud import metadata

#: The aggregate metadata that declares a back end, without its ``diskanti:``.
KEY = "images_type"
#: A name after the colon tells Ceph pools apart.
PATTERN = r"^(qcow2|flat|raw|lvm|ploop|rbd(:\S+)?)$"

QCOW2, FLAT = "qcow2", "flat"
#: Files of a format that is not known: a host whose driver has no trait for it yet.
FILES = "files"
TRAITS = {QCOW2: "CUSTOM_DISKANTI_IMAGES_QCOW2", FLAT: "CUSTOM_DISKANTI_IMAGES_FLAT"}

HOW_TO_DECLARE = (
    "set diskanti:images_type on an aggregate of the host, or [diskanti] "
    "default_images_type"
)

_LIBVIRT = frozenset({"qemu", "kvm", "lxc", "parallels"})


class Operation(enum.StrEnum):
    COLD = "cold migration"
    LIVE = "live migration"
    EVACUATE = "evacuation"


@dataclass(frozen=True)
class Source:
    """The host that a server's local disks are to leave."""

    host: str
    images_type: str | None
    operation: Operation

    def reaches(self, host: str, images_type: str | None) -> bool | None:
        """Say whether the disks can go to a host; None if that is not known."""
        here, there = self.images_type, images_type
        if host == self.host:
            return True
        if self.operation is Operation.EVACUATE and here and not here.startswith("rbd"):
            return True  # The disks are lost with their host, wherever it goes.
        if here is None or there is None:
            return None
        if FILES in (here, there) or self.operation is Operation.COLD:
            # Files that are copied whole keep their format, or Nova converts them.
            return here == there or {here, there} <= {FILES, QCOW2, FLAT}
        return here == there

    def permits(self, host: str, images_type: str | None, named: bool) -> bool:
        """Say whether a move that someone asked Nova for may go to a host.

        Two undeclared hosts are left to the operator, as Nova leaves them. So is an
        undeclared one where an administrator has ``named`` the destination.
        """
        if (known := self.reaches(host, images_type)) is not None:
            return known
        return named or self.images_type == images_type


def parse(text: str) -> str | None:
    """Return the back end that an operator's word names, or None if it names none."""
    word = text.strip().casefold()
    if not re.match(PATTERN, word):
        return None
    return FLAT if word == "raw" else word


def declared(aggregates: Iterable[Any]) -> set[str]:
    """Return the words that a host's aggregates have for its back end."""
    found = (metadata.settings(one.metadata).get(KEY) for one in aggregates)
    return {parse(word) or word for word in found if word}


def is_libvirt(node: Any) -> bool:
    return str(node.hypervisor_type).casefold() in _LIBVIRT


def images_type(
    node: Any, drive_traits: Collection[str] | None, default: str | None
) -> str | None:
    """Return the back end of a node or HostState, or None if it is not known.

    ``drive_traits`` are those of all its drives, and None if it has no drives.
    """
    if drive_traits is not None:
        return next((n for n, trait in TRAITS.items() if trait in drive_traits), FILES)
    if words := declared(node.aggregates):
        return parse(words.pop()) if len(words) == 1 else None
    if not is_libvirt(node):
        return FILES
    return parse(default) if default else None
