"""How a host that reports no drives is modelled."""

from nova_diskanti.model.problem import Host

#: Such a host has one drive that never fills. Its real limit is DISK_GB, which is
#: counted like any other resource.
BOTTOMLESS_GB = 2**20


def is_bottomless(host: Host) -> bool:
    """Tell the stand-in from real drives. Any after it have size 0."""
    return host.disks_gb[:1] == (BOTTOMLESS_GB,) and not any(host.disks_gb[1:])
