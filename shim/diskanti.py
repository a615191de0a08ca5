"""Installed as ``nova.virt.diskanti``: Nova loads drivers from nowhere else."""

from nova_diskanti.compute.driver import Driver as Driver
