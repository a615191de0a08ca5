"""Nova's filters, run on each move of a plan as the earlier ones leave its target.

A plan counts resources, but not NUMA cells, devices, or whatever else a filter does.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from oslo_log import log as logging

from nova_diskanti.consolidator.survey_destinations import Destinations
from nova_diskanti.consolidator.survey_servers import Resident
from nova_diskanti.model import Move

LOG = logging.getLogger(__name__)


def refusals(
    destinations: Destinations,
    states: Mapping[str, Any],
    servers: Mapping[str, Resident],
    moves: Sequence[Move],
) -> dict[str, set[str]]:
    """Return the hosts to rule out, by instance. ``states`` go by the hosts' names.

    A target that refuses one instance is ruled out for all that ask the same, but for
    those that it has taken. What leaves a host is not given back to it.
    """
    after = dict(states)
    taken: set[tuple[str, str]] = set()
    full: dict[str, set[str]] = defaultdict(set)
    for move in moves:
        server, source = servers[move.instance], states[move.source]
        try:
            state = destinations.added(server, source, after[move.target])
        except Exception:
            # Filters and ports act on what a tenant wrote.
            LOG.exception("A move cannot be checked.", instance_uuid=move.instance)
            state = None
        if state is None:
            full[destinations.kind_of[move.instance]].add(move.target)
        else:
            after[move.target] = state
            taken.add((move.instance, move.target))
    return {
        uuid: {host for host in full[kind] if (uuid, host) not in taken}
        for uuid, kind in destinations.kind_of.items()
        if kind in full
    }
