"""The option that tells the controllers how other hosts keep their disks."""

from oslo_config import cfg

from nova_diskanti.cloud import backends

OPTS = [
    cfg.StrOpt(
        "default_images_type",
        regex=backends.PATTERN,
        ignore_case=True,
        sample_default="qcow2",
        help="The ``[libvirt] images_type`` of the libvirt hosts that have no drives "
        "and no aggregate with ``diskanti:images_type``: qcow2, flat, lvm, ploop or "
        "rbd. Nova gives a server blank disks when it moves between different back "
        "ends. So while a host's back end is not known, consolidation moves no server "
        "with local disks to or from it, and the scheduler moves none between it and "
        "a host whose back end is known.",
    ),
]
