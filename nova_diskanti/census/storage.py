"""Storage that Placement does not have as drives: shared, assumed, or one total."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

from nova_diskanti.cloud.trees import Get, Tree, read_tree
from nova_diskanti.model import Ledger, Problem
from nova_diskanti.model.problem import Shape

TOTAL = "DISK_GB"

S = TypeVar("S", bound=Shape)


def share_pools(get: Get, trees: Mapping[str, Tree]) -> dict[str, list[str]]:
    """Give each node what it uses of a shared provider, and all that is free there.

    Returns the nodes of each such provider, by its name.
    """
    shared = {}
    sharing = get("/resource_providers?required=MISC_SHARES_VIA_AGGREGATE")
    for provider in sharing["resource_providers"]:
        within = get(f"/resource_providers/{provider['uuid']}/aggregates")["aggregates"]
        if provider["root_provider_uuid"] in trees or not within:
            continue
        pool = read_tree(get, provider["root_provider_uuid"])
        free = pool.capacity.amounts.copy()
        for claim in pool.claims.values():
            free -= claim.amounts
        members = get(f"/resource_providers?member_of=in:{','.join(within)}")
        nodes = [m["uuid"] for m in members["resource_providers"] if m["uuid"] in trees]
        for tree in map(trees.__getitem__, nodes):
            tree.capacity.amounts.update(free)
            for consumer in tree.claims.keys() & pool.claims.keys():
                tree.claims[consumer].amounts.update(pool.claims[consumer].amounts)
                tree.capacity.amounts.update(pool.claims[consumer].amounts)
        if nodes:
            shared[provider["name"]] = nodes
    return shared


def lay(drives: Sequence[int], each: Sequence[Sequence[int]]) -> list[tuple[int, ...]]:
    """Return a drive for each disk of each server, whether or not it fits.

    Servers go largest first, and each disk, largest first, to the emptiest drive
    that its server has used least.
    """
    free = list(drives)
    layouts = [[0] * len(sizes) for sizes in each]
    for server in sorted(range(len(each)), key=lambda server: -sum(each[server])):
        sizes, uses = each[server], [0] * len(free)
        for disk in sorted(range(len(sizes)), key=lambda disk: -sizes[disk]):
            drive = min(range(len(free)), key=lambda d: (uses[d], -free[d]))
            layouts[server][disk] = drive
            uses[drive] += 1
            free[drive] -= sizes[disk]
    return list(map(tuple, layouts))


def without_total(problem: Problem) -> Problem:
    """Leave out DISK_GB, unless it could run out before the drives do."""
    ledger = Ledger(problem)
    if any(
        flavor.resources.get(TOTAL, 0) > sum(flavor.disks_gb)
        for flavor in problem.flavors.values()
    ) or any(
        max(0, ledger.free[host].get(TOTAL, 0)) < sum(max(0, gb) for gb in free)
        for host, free in ledger.drives.items()
    ):
        return problem

    def without(shapes: Mapping[str, S]) -> dict[str, S]:
        return {
            name: dataclasses.replace(
                shape,
                resources={r: n for r, n in shape.resources.items() if r != TOTAL},
            )
            for name, shape in shapes.items()
        }

    flavors, hosts = without(problem.flavors), without(problem.hosts)
    return dataclasses.replace(problem, flavors=flavors, hosts=hosts)
