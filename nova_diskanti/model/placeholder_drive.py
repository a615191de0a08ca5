"""How a host that reports no drives is modelled."""

from nova_diskanti.model.problem import Host
from nova_diskanti.model.spread import Drive

#: Such a host is given one placeholder drive that is too large to fill. Its real
#: limit is DISK_GB, which is counted like any other resource.
PLACEHOLDER_DRIVE_GB = 2**20
#: It counts as in use, so that it takes no dedicated disk.
PLACEHOLDER_DRIVE = Drive(PLACEHOLDER_DRIVE_GB, in_use=True)


def has_placeholder_drive(host: Host) -> bool:
    """Return whether the first drive is the placeholder, and any others have size 0."""
    return host.disks_gb[:1] == (PLACEHOLDER_DRIVE_GB,) and not any(host.disks_gb[1:])
