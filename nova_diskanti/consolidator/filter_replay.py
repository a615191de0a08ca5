"""Nova's filters, run on each move of a plan as the earlier ones leave its target.

A plan counts resources, but not NUMA cells, devices, or whatever else a filter does.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from oslo_log import log as logging

from nova_diskanti.collector.moves.destinations import Destinations
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.consolidator.caps import Caps
from nova_diskanti.model import Instance, Move

LOG = logging.getLogger(__name__)


def refusals(
    destinations: Destinations,
    nodes: Mapping[str, Node],
    servers: Mapping[str, Server],
    instances: Sequence[Instance],
    moves: Sequence[Move],
) -> Caps:
    """Return caps that rule out the refused moves. ``nodes`` go by the hosts' names.

    A target that refuses an instance can hold no more of those that ask the same than
    it does at that point. The filters are not told of what leaves a host.
    """
    kind_of, after = destinations.kind_of, dict(nodes)
    held: Counter[tuple[str, str]] = Counter()
    alike: dict[str, set[str]] = defaultdict(set)
    for one in instances:
        if kind := kind_of.get(one.name):
            held[kind, one.host] += 1
            alike[kind].add(one.name)

    caps: dict[str, dict[str, int]] = defaultdict(dict)
    for move in moves:
        kind, server = kind_of[move.instance], servers[move.instance]
        try:
            node = destinations.added(server, nodes[move.source], after[move.target])
        except Exception:
            # Filters and ports act on what a tenant wrote.
            LOG.exception(
                "Planning without the move to %s, whose check failed.",
                move.target,
                instance_uuid=move.instance,
            )
            node = None
        if node is None:
            caps[kind].setdefault(move.target, held[kind, move.target])
        else:
            after[move.target] = node
            held[kind, move.target] += 1
        held[kind, move.source] = max(0, held[kind, move.source] - 1)
    return {frozenset(alike[kind]): most for kind, most in caps.items()}
