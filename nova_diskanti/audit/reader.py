"""Looking at the whole cloud, and again at a part of it."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from nova_diskanti.audit.cells import Cells
from nova_diskanti.audit.findings import Finding, Kind
from nova_diskanti.audit.hosts import Hosts
from nova_diskanti.audit.view import Node, View
from nova_diskanti.cloud import capacity
from nova_diskanti.cloud.api import Json, NotFound
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cloud.trees import Claim, read_trees


class Reader:
    """Each look reads Placement, then the hosts, and Nova last.

    Nova records an operation before it touches a claim or a file. So whatever one
    that is still running has changed, the look sees it running.
    """

    def __init__(self, placement: Placement, timeout: float | None) -> None:
        """With no ``timeout``, no host is asked."""
        self._placement = placement
        self._cells = Cells()
        found = self._cells.nodes()
        self._trees = read_trees(placement.get, [node.uuid for _, node in found])
        found = [(there, node) for there, node in found if node.uuid in self._trees]
        providers = placement.get("/resource_providers")["resource_providers"]
        self._names = {one["uuid"]: one["name"] for one in providers}
        #: The node of each provider in a node's tree.
        self.roots = {
            one["uuid"]: one["root_provider_uuid"]
            for one in providers
            if one["root_provider_uuid"] in self._trees
        }
        self._nodes = {
            node.uuid: Node(node.host, dict(self._trees[node.uuid].drives))
            for _, node in found
        }
        self._providers = {(n.host, n.hypervisor_hostname): n.uuid for _, n in found}
        asked = {n.host: there for there, n in found if self._nodes[n.uuid].drives}
        self._hosts = Hosts({} if timeout is None else asked, timeout or 0)

    def everything(self) -> View:
        claims: dict[str, dict[str, Claim]] = defaultdict(dict)
        for node, tree in self._trees.items():
            for consumer, claim in tree.claims.items():
                claims[consumer][node] = claim
        layouts = self._hosts.layouts()
        records = self._cells.records(claims, self._providers, everyone=True)
        return View(self._nodes, dict(claims), layouts, records)

    def again(
        self, uuids: Collection[str], hosts: Collection[str]
    ) -> tuple[View, dict[str, Json]]:
        """Return a view that is true only of these, and their allocations as read."""
        read = {uuid: self._placement.consumer(uuid) for uuid in uuids}
        claims: dict[str, dict[str, Claim]] = defaultdict(dict)
        for uuid, consumer in read.items():
            for provider, held in consumer["allocations"].items():
                if node := self.roots.get(provider):
                    claim = claims[uuid].setdefault(node, Claim())
                    for resource, amount in held["resources"].items():
                        claim.add(provider, resource, amount)
        layouts = self._hosts.layouts(hosts)
        records = self._cells.records(uuids, self._providers, everyone=False)
        return View(self._nodes, dict(claims), layouts, records), read

    def overfull(self) -> Iterator[Finding]:
        """Yield the providers that have more claimed than they can hold."""
        get = self._placement.get
        # This describes most trees in one call. The others are read one by one.
        known = get("/allocation_candidates?resources=MEMORY_MB:1")[
            "provider_summaries"
        ]
        for provider, node in self.roots.items():
            if provider in known and all(
                one["used"] <= one["capacity"]
                for one in known[provider]["resources"].values()
            ):
                continue
            try:
                exceeded = capacity.exceeded(get, provider)
            except NotFound:
                continue
            for resource, (used, limit) in exceeded.items():
                if drive := self._nodes[node].drives.get(provider):
                    detail = f"drive {drive} has {used} GB claimed of {limit}"
                    advice = "Migrate servers off the drive, or lower its `reserved`."
                else:
                    name = self._names[provider]
                    detail = f"{name} has {used} {resource} claimed of {limit}"
                    advice = (
                        "Migrate servers off the host, raise its allocation ratio, or "
                        "lower its `reserved`."
                    )
                yield Finding(
                    Kind.OVER_CAPACITY, detail, advice, self._nodes[node].host
                )

    def unchecked(self, view: View) -> Iterator[Finding]:
        for cell, why in self._cells.failed.items():
            advice = "Mend the cell's database. Until then, no claim counts as leaked."
            yield Finding(Kind.NOT_CHECKED, f"cell {cell}: {why}", advice)
        for host, why in self._hosts.failed.items():
            advice = (
                "See that nova-compute runs there, with this release of "
                "diskanti.Driver. --skip-hosts checks the claims alone."
            )
            yield Finding(Kind.NOT_CHECKED, f"its files: {why}", advice, host)
        for node in self._nodes.values():
            if layout := view.layouts.get(node.host):
                for drive in set(node.drives.values()) - set(layout.drives):
                    detail = f"drive {drive} cannot be listed"
                    advice = "Mount the drive again, or drain and remove it."
                    yield Finding(Kind.NOT_CHECKED, detail, advice, node.host)
