"""Another scheduler claims while this one plans."""

import pytest
from nova import context, objects
from oslo_utils import uuidutils

from nova_diskanti.cloud.drives import RESOURCE_CLASS as GB

from .base import host_of
from .probes import batches, competing_claim, count, intercept


@pytest.mark.slow
def test_races_refuse_no_one_and_break_no_group(start_cloud):
    cloud = start_cloud(
        config={
            "diskanti": {"claim_attempts": 1},
            "workarounds": {"disable_group_policy_check_upcall": True},
        }
    )
    for cost, name in enumerate("abcd", 1):
        cloud.host(name, vcpus=2, cost=cost)
    cloud.add_flavor("f")
    competitors, afterwards, undo = [], [], []

    def race(send, body):
        if competitors:
            undo.append(competitors.pop(0)())
        reply = send()
        while afterwards:
            afterwards.pop()()
        return reply

    def clear(*servers):
        while undo:
            undo.pop()()
        for server in servers:
            cloud.delete(server)

    intercept(cloud, "post", "/allocations", race)

    # More lost races than claim_attempts.
    competitors += [
        lambda h=host: competing_claim(cloud, h, {"VCPU": 2}) for host in "abc"
    ]
    server = cloud.boot("f")
    assert host_of(server) == "d"
    assert count(cloud, "claim_conflicts_total") == 3
    clear(server)

    # What still fits is kept, and only the rest is planned again.
    competitors.append(lambda: competing_claim(cloud, "a", {"VCPU": 1}))
    servers = cloud.batch({"flavor": "f"}, {"flavor": "f"})
    assert sorted(map(host_of, servers)) == ["a", "b"]
    clear(*servers)

    # On MySQL, Placement can grant two concurrent claims that do not both fit.
    drives = [f"a_DISKANTI_{index}" for index in range(3)]

    def stretch(ratio):
        for drive in drives:
            path = (
                f"/resource_providers/{cloud.provider(drive)['uuid']}/inventories/{GB}"
            )
            stock = cloud.placement_get(path)
            cloud.placement_put(path, {**stock, "allocation_ratio": ratio})

    def overcommit():
        stretch(2)
        undo.extend(competing_claim(cloud, drive, {GB: 95}) for drive in drives)
        afterwards.append(lambda: stretch(1))
        return competing_claim(cloud, "a", {"VCPU": 1})

    competitors.append(overcommit)
    server = cloud.boot("f")
    assert host_of(server) == "b"
    assert "of host a over capacity" in cloud.log
    clear(server)

    # Another scheduler's member joins the group after our request was sent.
    for policy, theirs, ours in ("anti-affinity", "a", "b"), ("affinity", "c", "c"):
        group = cloud.api.post_server_groups({"name": "g", "policy": policy})["id"]

        def join(group=group, host=theirs):
            member = uuidutils.generate_uuid()
            admin = context.get_admin_context()
            objects.InstanceGroup.add_members(admin, group, [member])
            return competing_claim(cloud, host, {"VCPU": 1, "MEMORY_MB": 1}, member)

        competitors.append(join)
        server = cloud.boot("f", hints={"group": group})
        assert host_of(server) == ours
        assert batches(cloud)[-1]["conflicts"] == "1"
        clear(server)
