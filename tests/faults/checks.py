"""What must hold afterwards. Only the audit uses any of the product's code."""

import json
from collections import defaultdict

from tests.faults.load import disks_of
from tools.stack.programs import NOVA_CONF, script

GB = "CUSTOM_DISKANTI_GB"
HOST = "OS-EXT-SRV-ATTR:host"


def claims_within_capacity(placement):
    """Check every provider. Return each consumer's GB on each drive, by host."""
    providers = placement.get("/resource_providers")["resource_providers"]
    names = {provider["uuid"]: provider["name"] for provider in providers}
    held = defaultdict(dict)
    for provider in providers:
        path = f"/resource_providers/{provider['uuid']}"
        allocations = placement.get(f"{path}/allocations")["allocations"]
        for kind, stock in placement.get(f"{path}/inventories")["inventories"].items():
            used = sum(one["resources"].get(kind, 0) for one in allocations.values())
            capacity = (stock["total"] - stock["reserved"]) * stock["allocation_ratio"]
            assert used <= capacity, (provider["name"], kind)
        for consumer, one in allocations.items():
            drives = held[consumer].setdefault(
                names[provider["root_provider_uuid"]], []
            )
            if GB in one["resources"]:
                drives[:] = sorted([*drives, one["resources"][GB]])
    return held


def claims_match(servers, held):
    """An active server has a drive for each disk, on its host. No other has any."""
    for uuid, server in servers.items():
        active = server["status"] == "ACTIVE"
        assert held.get(uuid) == ({server[HOST]: disks_of(server)} if active else None)


def groups_hold(load, servers, held):
    """Return how many groups had two members or more to keep apart."""
    tested = 0
    for group in load.groups:
        found = load.compute.get(f"/os-server-groups/{group}")["server_group"]
        active = [m for m in found["members"] if servers[m]["status"] == "ACTIVE"]
        in_nova = [servers[member][HOST] for member in active]
        in_placement = [host for m in found["members"] for host in held.get(m, ())]
        for hosts in in_nova, in_placement:
            assert len(set(hosts)) == len(hosts) == len(active), (group, hosts)
        tested += len(active) > 1
    return tested


def audit_is_clean(cloud):
    # The fake hosts have no files. run() raises unless the exit status is 0.
    audit = script(
        "nova-diskanti", "audit", *NOVA_CONF, "--skip-hosts", "--format=json"
    )
    assert json.loads(cloud.controller.run(*audit, user="nova"))["findings"] == []
