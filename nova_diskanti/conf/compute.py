"""Options of the compute driver."""

from oslo_config import cfg

OPTS = [
    cfg.ListOpt(
        "drives",
        default=[],
        sample_default="/srv/drives/*",
        help="The mount points of this host's drives, or globs that match them. "
        "Each must be a file system on a physical drive of its own, writable by "
        "nova-compute. A drive that is mounted later and matches is added without "
        "a restart.",
    ),
    cfg.IntOpt(
        "drive_reserved_gb",
        default=1,
        min=0,
        help="The GB on each drive that are never given to instances, as room for "
        "file system and qcow2 metadata. A higher ``reserved`` that you set on a "
        "drive's provider in Placement is kept.",
    ),
    cfg.FloatOpt(
        "drive_allocation_ratio",
        default=1.0,
        min=0.01,
        help="The GB of virtual disk that may be claimed for each GB of a drive. "
        "Above 1, a drive can fill up, and guests that write to it then stall.",
    ),
]
