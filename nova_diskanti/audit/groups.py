"""Checking server groups against the rack or zone rule of their members' flavors."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from nova_diskanti.audit.findings import Finding, Kind
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.groups import widest
from nova_diskanti.collector import migration_blockers
from nova_diskanti.collector.records import ServerGroup
from nova_diskanti.model import Across, Policy

_ADVICE = (
    "Correct the hosts' aggregates if they are wrong. Otherwise migrate a member; "
    "`nova-diskanti consolidate --repair` plans the fewest moves."
)


def check(view: View, groups: Iterable[ServerGroup]) -> Iterator[Finding]:
    """A busy member is on no certain host, so it sets the rule but is not counted."""
    servers = view.consumers.servers
    for group in groups:
        members = [servers[uuid] for uuid in sorted(group.members) if uuid in servers]
        across = widest(one.flavor for one in members if one.flavor)
        if group.policy != Policy.ANTI_AFFINITY or across is Across.HOST:
            continue
        within = defaultdict(list)
        for one in members:
            if one.node and not one.busy:
                node = view.nodes[one.node]
                domain = across.domain(node.host, node.settings.rack, node.zone)
                within[domain].append((one.uuid, node.host))
        limit = migration_blockers.max_per_host(group)
        for (kind, name), found in within.items():
            if len(found) > limit:
                each = ", ".join(f"{uuid} on {host}" for uuid, host in found)
                detail = (
                    f"server group {group.name} ({group.uuid}) may have {limit} in "
                    f"each {across}, but {kind} {name} has {len(found)}: {each}"
                )
                hosts = ", ".join(sorted({host for _, host in found}))
                yield Finding(Kind.GROUP_BREACH, detail, _ADVICE, hosts)
