"""The check that some host could hold each flavor, if it held nothing else."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nova import exception

from nova_diskanti.cloud import aggregates, disks, resource_requests
from nova_diskanti.model.spread import on_emptiest
from nova_diskanti.status import flavors
from nova_diskanti.status.finding import Finding, cause, failure, warning
from nova_diskanti.status.reading import Reading


class _Node(NamedTuple):
    """The most that one instance can have of a node. A closed drive has 0 GB."""

    amounts: Mapping[str, int]
    drives_gb: Sequence[int]
    terms: aggregates.Terms

    def lacks(self, resource: str, amount: int) -> bool:
        if resource == "DISK_GB" and resource not in self.amounts:
            return False  # It is on a shared provider.
        return amount > self.amounts.get(resource, 0)

    def answers(self, queries: Sequence[Mapping[str, int]]) -> bool:
        return any(
            resource_requests.applies(index, self.amounts)
            and not any(self.lacks(*need) for need in wanted.items())
            for index, wanted in enumerate(queries)
        )

    def holds(self, layout: disks.Layout) -> bool:
        if not self.drives_gb:
            return not layout.needs_drives
        return on_emptiest(layout.sizes, self.drives_gb) is not None


def check(reading: Reading) -> Iterator[Finding]:
    if not (nodes := _nodes(reading)):
        yield warning("No compute node is in Placement. Start one, and check again.")
        return
    for flavor, layout in flavors.layouts(reading):
        try:
            queries = resource_requests.of_flavor(flavor)
        except exception.NovaException as error:
            yield warning(f"Nova refuses flavor {flavor.name} ({cause(error)}).")
            continue
        if found := _judge(flavor, layout, queries, nodes):
            yield found


def _judge(
    flavor: Any,
    layout: disks.Layout,
    queries: Sequence[Mapping[str, int]],
    nodes: list[_Node],
) -> Finding | None:
    """Only warn of a flavor that would fit nowhere without us, and asks nothing."""
    start = f"No host can hold flavor {flavor.name}:"
    large = [node for node in nodes if node.answers(queries)]
    if not large:
        wanted = queries[0]
        short = [r for r in wanted if all(n.lacks(r, wanted[r]) for n in nodes)]
        needs = " with ".join(f"{wanted[r]:,} {r}" for r in short or wanted)
        return (failure if layout.needs_drives else warning)(
            f"{start} none has {needs}. Add such a host, or replace the flavor."
        )
    if not (fitting := [node for node in large if node.holds(layout)]):
        if not any(node.drives_gb for node in large):
            return failure(
                f"{start} it has a diskanti:policy, and no host of its size reports "
                "drives. Set compute_driver and [diskanti] drives on one."
            )
        sizes = ", ".join(map(str, sorted(layout.sizes, reverse=True)))
        return failure(
            f"{start} none of its size has a separate open drive for each of {sizes} "
            "GB. Add or reopen drives, or change its diskanti:policy, "
            "diskanti:ephemeral_disks or disk sizes."
        )
    if not any(node.terms.permits(flavor) for node in fitting):
        return failure(
            f"{start} every host that it fits takes other flavors only. Add it to "
            "diskanti:flavors on the aggregate of one."
        )
    return None


def _nodes(reading: Reading) -> list[_Node]:
    member_of = reading.aggregates_by_host()
    records = reading.nodes()
    trees = reading.capacities(records)
    nodes = []
    for record in records:
        if tree := trees.get(record.uuid):
            amounts = dict(tree.capacity.amounts)
            # Overcommit never lets one guest be larger than its host.
            for name, real in (("VCPU", record.vcpus), ("MEMORY_MB", record.memory_mb)):
                if name in amounts:
                    amounts[name] = min(amounts[name], real)
            drives_gb = list(tree.capacity.legs.values())
            terms = aggregates.terms(member_of[record.host])
            nodes.append(_Node(amounts, drives_gb, terms))
    return nodes
