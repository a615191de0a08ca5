"""The picks of the batch that a request has left, as far as Nova does not count them.

A host's record in its cell includes an instance only once its build has begun there.
Without these, a filter would give the request what its own batch has just used up.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from nova_diskanti.scheduler.tentative_plan import Pick


def uncounted(picks: Iterable[Pick], states: Mapping[str, Any]) -> list[Pick]:
    """Return the builds that the hosts' states, by node, do not include yet.

    A state says how many instances it has gained, and not always which. Those that it
    lists count first, and then the earliest.
    """
    by_node: dict[str, dict[str, Pick]] = defaultdict(dict)
    for pick in picks:
        if pick.node in states and not pick.request.is_move:
            by_node[pick.node][pick.instance] = pick
    left = []
    for node, own in by_node.items():
        state = states[node]
        before = min(pick.host_state.num_instances for pick in own.values())
        ordered = sorted(own.values(), key=lambda p: p.instance not in state.instances)
        left += ordered[max(0, state.num_instances - before) :]
    return left
