"""Fake hypervisors with GPUs and dedicated CPUs, which Nova tracks and claims."""

import functools

from nova import objects
from oslo_serialization import jsonutils

from nova_diskanti.demo.hypervisor import FakeHypervisor, Hardware

_GPU = {"vendor_id": "10de", "product_id": "1db4"}
#: The part of nova.conf that hosts with GPUs and their flavors need.
PCI_CONFIG = {
    "alias": [jsonutils.dumps({"name": "gpu", "device_type": "type-PCI", **_GPU})],
    "device_spec": [jsonutils.dumps(_GPU)],
}
ONE_GPU = {"pci_passthrough:alias": "gpu:1"}


class Hypervisor(FakeHypervisor):
    """Says that it is libvirt's, whose image back end must be declared.

    With ``pcpus``, one NUMA cell has that many CPUs beside the shared ones.
    """

    def __init__(self, virtapi, hardware, gpus=0, pcpus=0):
        super().__init__(virtapi, hardware)
        self.gpus, self.pcpus = gpus, pcpus
        self.capabilities = self.capabilities | {"supports_migrate_to_same_host": False}

    def get_available_resource(self, nodename):
        resources = super().get_available_resource(nodename)
        resources["hypervisor_type"] = "QEMU"
        if self.gpus:
            devices = [_device(slot) for slot in range(self.gpus)]
            resources["pci_passthrough_devices"] = jsonutils.dumps(devices)
        if self.pcpus:
            resources["numa_topology"] = self._topology()._to_json()
        return resources

    def update_provider_tree(self, provider_tree, nodename, allocations=None):
        super().update_provider_tree(provider_tree, nodename, allocations)
        if self.pcpus:
            inventory = provider_tree.data(nodename).inventory
            inventory["PCPU"] = {"total": self.pcpus, "max_unit": self.pcpus}
            provider_tree.update_inventory(nodename, inventory)

    def _topology(self):
        cpus = range(self.vcpus + self.pcpus)
        pages = objects.NUMAPagesTopology(
            size_kb=4, total=self.memory_mb * 256, used=0, reserved=0
        )
        cell = objects.NUMACell(
            id=0,
            cpuset=set(cpus[: self.vcpus]),
            pcpuset=set(cpus[self.vcpus :]),
            pinned_cpus=set(),
            siblings=[{cpu} for cpu in cpus],
            cpu_usage=0,
            memory=self.memory_mb,
            memory_usage=0,
            mempages=[pages],
            network_metadata=objects.NetworkMetadata(physnets=set(), tunneled=False),
            socket=0,
        )
        return objects.NUMATopology(cells=[cell])


def _device(slot):
    return {
        "address": f"0000:81:{slot:02x}.0",
        "dev_type": "type-PCI",
        "label": "gpu",
        "numa_node": 0,
        "parent_addr": None,
        **_GPU,
    }


def add_host(
    cloud,
    name,
    cost,
    drives=(100, 100),
    vcpus=8,
    cell="cell1",
    metadata=None,
    **devices,
):
    """Add a host with 4 GB of RAM per vCPU. ``devices`` are ``gpus`` and ``pcpus``."""
    hardware = Hardware(vcpus, vcpus * 4096, tuple(drives))
    driver = functools.partial(Hypervisor, **devices)
    cloud.add_host(name, hardware, cell, driver=driver)
    cloud.add_aggregate(
        f"cost-{name}", [name], {"diskanti:cost": str(cost), **(metadata or {})}
    )
