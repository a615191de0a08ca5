"""A hypervisor that runs nothing but reports drives as a real one would."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from nova import exception
from nova.virt import fake

from nova_diskanti.cloud import drives


@dataclasses.dataclass(frozen=True)
class Hardware:
    """What a host can hold."""

    vcpus: int
    ram_mb: int
    drives_gb: tuple[int, ...] = ()
    #: ``DISK_GB`` of a host that reports no drives.
    plain_gb: int = 1000
    #: The class of each drive. Without these, the host is one with an older driver,
    #: which reports no class, mount point or device and takes no dedicated disk.
    classes: tuple[str | None, ...] = ()

    @property
    def disk_gb(self) -> int:
        return sum(self.drives_gb) or self.plain_gb


def drive_name(host: str, index: int) -> str:
    """Name the provider of a fake host's drive."""
    return drives.provider_name(host, str(index))


def locate(provider_name: str) -> tuple[str, int]:
    """Return the host and index that :func:`drive_name` was given."""
    host, _, index = provider_name.rpartition(drives.provider_name("", ""))
    return host, int(index)


def report_drives(provider_tree: Any, node: str, drives_gb: tuple[int, ...]) -> None:
    """Add a child provider for each drive to a compute node's tree."""
    for index, size in enumerate(drives_gb):
        name = drive_name(node, index)
        if not provider_tree.exists(name):
            provider_tree.new_child(name, node)
            inventory = {"total": size, "max_unit": size}
            provider_tree.update_inventory(name, {drives.RESOURCE_CLASS: inventory})


def _report_classes(
    provider_tree: Any, node: str, classes: tuple[str | None, ...]
) -> None:
    for index, drive_class in enumerate(classes):
        name = drive_name(node, index)
        inventory = provider_tree.data(name).inventory
        if drives.DEDICATED_CLASS not in inventory:
            dedicated = {drives.DEDICATED_CLASS: {"total": 1, "max_unit": 1}}
            provider_tree.update_inventory(name, inventory | dedicated)
            traits = drives.location_traits(f"/srv/drives/{index}", f"/dev/loop{index}")
            if drive_class:
                traits.add(drives.class_trait(drive_class))
            provider_tree.add_traits(name, *traits)


class FakeHypervisor(fake.FakeDriver):
    """Nova's fake driver, with given hardware and faults that can be switched on."""

    capabilities: ClassVar[dict[str, bool]] = {
        **fake.FakeDriver.capabilities,
        "supports_migrate_to_same_host": True,
    }

    def __init__(self, virtapi: Any, hardware: Hardware) -> None:
        self.hardware = hardware
        self.vcpus = hardware.vcpus
        self.memory_mb = hardware.ram_mb
        self.local_gb = hardware.disk_gb
        #: Fail every build, in the way that makes Nova try an alternate host.
        self.fail_builds = False
        #: Roll back every live migration that leaves this host.
        self.fail_live_migrations = False
        #: Called with the server's ID while it live migrates off this host. The
        #: migration runs until the call returns.
        self.while_migrating: Callable[[str], object] = lambda _server: None
        super().__init__(virtapi)

    def update_provider_tree(
        self, provider_tree: Any, nodename: str, allocations: Any = None
    ) -> None:
        self.local_gb = self.hardware.disk_gb
        super().update_provider_tree(provider_tree, nodename, allocations)
        report_drives(provider_tree, nodename, self.hardware.drives_gb)
        _report_classes(provider_tree, nodename, self.hardware.classes)

    def spawn(self, *args: Any, **kwargs: Any) -> None:
        if self.fail_builds:
            raise exception.VirtDriverNotReady()
        super().spawn(*args, **kwargs)

    def live_migration(
        self,
        context: Any,
        instance: Any,
        dest: str,
        post_method: Callable[..., None],
        recover_method: Callable[..., None],
        block_migration: bool = False,
        migrate_data: Any = None,
    ) -> None:
        self.while_migrating(instance.uuid)
        if self.fail_live_migrations:
            recover_method(context, instance, dest, migrate_data)
        else:
            self.destroy(context, instance, network_info=None)
            post_method(context, instance, dest, block_migration, migrate_data)
