"""Options of the compute driver."""

from oslo_config import cfg

ONTO_DRIVES = "onto-drives"
OFF_DRIVES = "off-drives"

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
    cfg.DictOpt(
        "drive_classes",
        default={},
        sample_default="/srv/drives/a:fast,/srv/drives/*:bulk",
        help="The class of drives, as pairs of a mount point or glob, and a name of up "
        "to 64 letters, digits and underscores. The first pair that matches a drive "
        "counts, and an empty name gives it no class. Any other drive is ``nvme``, "
        "``ssd`` or ``hdd``, as the kernel describes it.",
    ),
    cfg.IntOpt(
        "drive_timeout",
        default=30,
        min=1,
        help="The seconds for which a small synced write to a drive may go unanswered. "
        "After that, the drive takes no new disks until it answers again, and "
        "operations that need it are refused.",
    ),
    cfg.IntOpt(
        "drive_reserved_gb",
        default=1,
        min=0,
        help="The GB on each drive that are never given to instances, to leave "
        "space for file system and qcow2 metadata. A higher ``reserved`` that you set "
        "on a drive's provider in Placement is kept.",
    ),
    cfg.FloatOpt(
        "drive_allocation_ratio",
        default=1.0,
        min=0.01,
        help="The GB of virtual disk that may be claimed for each GB of a drive. "
        "Above 1, a drive can fill up, and guests that write to it then stall.",
    ),
    cfg.StrOpt(
        "move_disks_on_start",
        default="never",
        choices=[
            ("never", "Disks stay where they are until their server migrates."),
            (ONTO_DRIVES, "Move the disks in the instance folder onto drives."),
            (
                OFF_DRIVES,
                "Put disks back in the instance folder, as Nova's own driver needs "
                "them. The drives take no new disk, and leave Placement once empty.",
            ),
        ],
        help="Converts a host in place. When a server is started or hard rebooted, "
        "its disks are first copied, and it stays down that long. If the copy fails, "
        "it starts with its disks where they are, and the log says why.",
    ),
]
