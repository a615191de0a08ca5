"""Filters that depend on what the same batch has already put on a host.

The hosts run Nova's libvirt driver over its fake libvirt, so NUMA cells and
PCI devices are tracked and claimed by Nova's own code.
"""

import collections
import io
import uuid
from unittest import mock

import fixtures
import pytest
from nova.tests import fixtures as nova_fixtures
from nova.tests.fixtures import libvirt as fakelibvirt
from nova.virt.libvirt import driver as libvirt_driver
from oslo_serialization import jsonutils

from nova_diskanti.demo import hypervisor

from .base import SPREAD, host_of, refused

DEVICE = {"vendor_id": fakelibvirt.PCI_VEND_ID, "product_id": fakelibvirt.PCI_PROD_ID}
LIBVIRT = "nova.virt.libvirt"
STUBS = {
    f"{LIBVIRT}.LibvirtDriver._create_image": (False, False),
    f"{LIBVIRT}.LibvirtDriver._get_local_gb_info": {
        "total": 400,
        "used": 0,
        "free": 400,
    },
    f"{LIBVIRT}.driver.libvirt_utils.is_valid_hostname": True,
    f"{LIBVIRT}.host.Host.get_online_cpus": set(range(8)),
    "nova.privsep.utils.supports_direct_io": True,
}


class Driver(libvirt_driver.LibvirtDriver):
    def update_provider_tree(self, provider_tree, nodename, allocations=None):
        super().update_provider_tree(provider_tree, nodename, allocations)
        hypervisor.report_drives(provider_tree, nodename, (200, 200))


def add_libvirt_host(cloud, name, cost):
    """Add a host with two NUMA cells of four CPUs, and two PCI devices."""
    connection = fakelibvirt.Connection(
        "qemu:///system",
        version=fakelibvirt.FAKE_LIBVIRT_VERSION,
        hv_version=fakelibvirt.FAKE_QEMU_VERSION,
        host_info=fakelibvirt.HostInfo(cpu_nodes=2, cpu_cores=4),
        pci_info=fakelibvirt.HostPCIDevicesInfo(num_pci=2, num_pfs=0, num_vfs=0),
        hostname=name,
    )

    def load(virtapi, _name=None):
        driver = Driver(virtapi)
        driver._host.get_connection = lambda: connection
        return driver

    with (
        mock.patch("nova.virt.driver.load_compute_driver", load),
        mock.patch("nova.virt.node.get_local_node_uuid", lambda: node),
    ):
        node = str(uuid.uuid4())
        cloud.runtime._start_compute(name).driver._host.get_node_uuid()
    cloud.add_aggregate(name, [name], {"diskanti:cost": str(cost)})


@pytest.fixture
def start_libvirt_cloud(start_cloud, tmp_path):
    def start(pci_in_placement=False):
        alias = {"name": "card", "device_type": "type-PCI", **DEVICE}
        cloud = start_cloud(
            config={
                "DEFAULT": {"instances_path": str(tmp_path)},
                "compute": {"cpu_dedicated_set": "0-7"},
                "filter_scheduler": {
                    "enabled_filters": ["NUMATopologyFilter", "PciPassthroughFilter"],
                    "pci_in_placement": pci_in_placement,
                },
                "pci": {
                    "alias": [jsonutils.dumps(alias)],
                    "device_spec": [jsonutils.dumps(DEVICE)],
                    "report_in_placement": pci_in_placement,
                },
            }
        )
        use = cloud.runtime.useFixture
        use(nova_fixtures.LibvirtImageBackendFixture())
        use(nova_fixtures.CGroupsFixture())
        use(nova_fixtures.LibvirtFixture())
        use(nova_fixtures.OSBrickFixture())
        for target, value in STUBS.items():
            use(fixtures.MockPatch(target, return_value=value))
        cloud.runtime.stub_out(
            f"{LIBVIRT}.driver.libvirt_utils.file_open", lambda *a, **k: io.BytesIO()
        )
        add_libvirt_host(cloud, "cheap", cost=1)
        add_libvirt_host(cloud, "dear", cost=100)
        return cloud

    return start


def add_pinned_flavor(cloud, name, vcpus, specs=None):
    specs = {"hw:cpu_policy": "dedicated", **SPREAD, **(specs or {})}
    return cloud.add_flavor(name, vcpus=vcpus, ephemeral_gb=20, specs=specs)


def assert_first_choices_held(cloud, servers, expected):
    """A reschedule would mend a wrong choice, so look at the choices too."""
    placed = [server for server in servers if not refused(server)]
    assert collections.Counter(map(host_of, placed)) == expected
    chosen = [hosts[0].service_host for hosts in cloud.selections]
    assert collections.Counter(chosen) == expected
    assert all(cloud.sizes(server) == [10, 20] for server in placed)


def test_numa_cells_fill_up_within_a_batch(start_libvirt_cloud):
    cloud = start_libvirt_cloud()
    # 3 + 3 + 2 is 8 CPUs, but no cell of four has two left beside a three.
    add_pinned_flavor(cloud, "three", vcpus=3)
    add_pinned_flavor(cloud, "two", vcpus=2)

    servers = cloud.batch({"flavor": "three"}, {"flavor": "three"}, {"flavor": "two"})

    chosen = collections.Counter(hosts[0].service_host for hosts in cloud.selections)
    assert sorted(chosen.values()) == [1, 2]
    assert_first_choices_held(cloud, servers, chosen)


@pytest.mark.parametrize("in_placement", [False, True], ids=["filter", "placement"])
def test_pci_devices_run_out_within_a_batch(start_libvirt_cloud, in_placement):
    cloud = start_libvirt_cloud(pci_in_placement=in_placement)
    for name, vcpus in (("one", 1), ("two", 2)):
        add_pinned_flavor(cloud, name, vcpus, {"pci_passthrough:alias": "card:1"})

    servers = cloud.batch(*[{"flavor": "one"}] * 3, *[{"flavor": "two"}] * 2)

    assert_first_choices_held(cloud, servers, {"cheap": 2, "dear": 2})
