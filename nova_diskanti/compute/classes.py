"""``[diskanti] drive_classes``: the operator's names for the classes of drives."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from oslo_log import log as logging

from nova_diskanti.cloud import disks, drives
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.mounts import real

LOG = logging.getLogger(__name__)


class Classes:
    def __init__(self, names: Mapping[str, str]) -> None:
        self._names = {pattern: name.lower() for pattern, name in names.items()}
        # As in [diskanti] drives, a path may lead through a link.
        self._real = {pattern: str(real(pattern)) for pattern in names}

    def of(self, mount: Path, found: str | None) -> str | None:
        """Return a drive's class, given the one that its host ``found``."""
        for pattern, name in self._names.items():
            if mount.match(self._real[pattern]):
                return name or None
        return found

    def check(self, mounts: Collection[Path]) -> None:
        """Raise DriveError for a pair that is wrong, and log one that has no effect."""
        for pattern, name in self._names.items():
            if not os.path.isabs(pattern):
                raise DriveError(
                    f"[diskanti] drive_classes has {pattern!r}, which is not an "
                    "absolute path. Write each pair as MOUNT_POINT:CLASS."
                )
            if name == disks.ANY_CLASS or (name and not drives.is_class(name)):
                raise DriveError(
                    f"[diskanti] drive_classes gives {pattern} the class {name!r}. Use "
                    "up to 64 letters, digits and underscores, and not the word "
                    f"{disks.ANY_CLASS!r}."
                )
            if not any(mount.match(self._real[pattern]) for mount in mounts):
                LOG.warning(
                    "[diskanti] drive_classes has %s, which matches no drive. Check "
                    "its spelling, unless that drive is yet to be mounted.",
                    pattern,
                )
