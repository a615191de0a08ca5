"""Both of the collector's sources give one Problem, but for what the APIs cannot show.

"What a snapshot cannot see" in doc/look.rst lists those differences.
"""

import dataclasses

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.collector import nova_db, problem, rest
from nova_diskanti.demo.hypervisor import drive_name

from . import base, mixed_cloud
from .claims import claim
from .mixed_cloud import HOSTS, SERVERS, request


@pytest.mark.slow
def test_both_sources_give_the_same_problem_for_the_mixed_cloud(start_cloud):
    mixed = mixed_cloud.start(start_cloud).populate()
    cloud = mixed.cloud
    apart, together = (
        {"group": cloud.api.post_server_groups({"name": p, "policy": p})["id"]}
        for p in ("anti-affinity", "affinity")
    )
    split = {"block_device_mapping_v2": [base.ROOT, base.blank(30), base.blank(10)]}
    mixed.boot(
        request("apart", "web", "east") | {"hints": apart},
        request("together", "web", "east") | {"hints": together},
    )
    cloud.boot("db", name="split", host="drives-2", **split)
    uuid = {server["name"]: server["id"] for server in cloud.settle()}
    cloud.act({"id": uuid["erp"]}, "lock")
    cloud.act({"id": uuid["west"]}, "os-stop")
    cloud.act({"id": uuid["apart"]}, "migrate")
    cloud.set_service("worn", status="disabled")
    cloud.set_service("ceph-2", forced_down=True)
    cloud.add_trait(drive_name("drives-3", 0), drives.DRAINING_TRAIT)
    foreign = claim(cloud, {"ceph-3": {"VCPU": 3}})

    read = nova_db.read(nova_db.HostManager()), rest.Rest(cloud.admin).read()
    cloud.placement.delete(f"/allocations/{foreign}")
    ours, theirs = (problem.of_cloud(one, cold=False) for one in read)

    assert ours.hosts == theirs.hosts and list(ours.hosts) == sorted(HOSTS)
    assert ours.groups == theirs.groups and len(ours.groups) == 2
    zones = [{name: node.zone for name, node in one.nodes.items()} for one in read]
    assert zones == [{name: host.zone for name, host in HOSTS.items()}] * 2
    assert (ours.hosts["ceph-3"].vcpus, ours.hosts["drives-3"].disks_gb[0]) == (5, 0)

    def instances(found):
        by_uuid = {one.name: one for one in found.instances}
        return {
            name: (by_uuid[one], found.flavors[by_uuid[one].flavor])
            for name, one in uuid.items()
        }

    ours, theirs = instances(ours), instances(theirs)
    assert len(ours) == len(SERVERS) + 3
    assert {name for name, (one, _) in ours.items() if one.movable} == {
        *("db", "pinned", "split", "west-on-volume")
    }
    # The API shows the flavor's alias, and not the device.
    (here, size), (there, same) = ours.pop("cuda"), theirs.pop("cuda")
    assert (dataclasses.replace(there, why=here.why), same) == (here, size)
    # It shows the GB on each drive, and not which of a user's own disks that is.
    on_drives = [
        (
            one.host,
            one.movable,
            size.amounts,
            {*zip(one.disks, size.disks_gb, strict=True)},
        )
        for one, size in (ours.pop("split"), theirs.pop("split"))
    ]
    assert on_drives[0] == on_drives[1]
    assert ours == theirs
