"""The check that racks and zones can keep server groups apart as flavors ask."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from nova_diskanti.cloud import aggregates, groups
from nova_diskanti.collector.records import Node
from nova_diskanti.files.text import counted, some
from nova_diskanti.model import Across
from nova_diskanti.status.finding import Finding, warning
from nova_diskanti.status.reading import Reading

_HOW = "Put the hosts of each rack in an aggregate with diskanti:rack=NAME."


def check(reading: Reading) -> Iterator[Finding]:
    nodes = reading.nodes()
    yield from _racks(nodes)
    asking = defaultdict(list)
    for flavor in reading.flavors():
        asking[groups.widest([flavor])].append(flavor.name)

    def rule(across: Across) -> str:
        flavors = some(sorted(asking[across]))
        return f"diskanti:{groups.EXTRA_SPEC}={across} is set on {flavors}, but"

    rackless = sorted({node.host for node in nodes if not node.settings.rack})
    if asking[Across.RACK] and rackless:
        hosts = "no host has a rack"
        if any(node.settings.rack for node in nodes):
            hosts = f"there is no rack for {counted(len(rackless), 'host')}"
            hosts += f" ({some(rackless)})"
        yield warning(
            f"{rule(Across.RACK)} {hosts}. Each such host counts as a rack of its "
            f"own, so members of a group may share a real one. {_HOW}"
        )
    for across, names in (
        (Across.RACK, {node.settings.rack for node in nodes}),
        (Across.ZONE, {node.zone for node in nodes}),
    ):
        if asking[across] and len(names) == 1 and None not in names:
            yield warning(
                f"{rule(across)} every host is in {across} {names.pop()}. A group then "
                "holds no more than its max_server_per_host members. Add a "
                f"{across}, or unset that extra spec."
            )


def _racks(nodes: Sequence[Node]) -> Iterator[Finding]:
    zones = defaultdict(set)
    for host, node in sorted({node.host: node for node in nodes}.items()):
        named = {
            rack: one.name
            for one in node.aggregates
            if (rack := aggregates.parse(one.metadata)[0].rack)
        }
        if len(named) > 1:
            each = " and ".join(f"{r} (aggregate {named[r]})" for r in sorted(named))
            yield warning(
                f"Host {host} is in racks {each}, and counts as in "
                f"{node.settings.rack}. Remove it from all but one of these aggregates."
            )
        if node.settings.rack:
            zones[node.settings.rack].add(node.zone)
    for rack, names in sorted(zones.items()):
        if len(names) > 1:
            yield warning(
                f"Rack {rack} has hosts in zones {' and '.join(sorted(names))}, and "
                "counts as one rack. Give each rack a name that is unique in the cloud."
            )
