"""Instances that leave their hosts, as a batch of requests for other hosts."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable

from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.model import Group, Instance, Problem, Request


def request_for(instance: Instance) -> Request:
    return Request(instance.flavor, 1, instance.group, instance.hosts)


def batch(
    cloud: SimulatedCloud,
    requests: Iterable[Request],
    targets: frozenset[str],
    leaving: Iterable[Instance],
) -> Problem:
    """Return the problem of placing requests in what ``targets`` have free now.

    Members that are ``leaving`` do not count in their rack or zone, so that they can
    move within it. Another member's place there is free only once they have left.
    """
    now = cloud.ledger.remaining()
    hosts = {name: host for name, host in now.hosts.items() if name in targets}
    narrowed = tuple(
        dataclasses.replace(r, hosts=r.hosts and r.hosts & targets) for r in requests
    )
    gone: dict[str | None, Counter[str]] = defaultdict(Counter)
    for instance in leaving:
        gone[instance.group][instance.host] += 1
    groups = dict(now.groups)
    for name in cloud.wide_groups:
        groups[name] = _seen_from(targets, now, groups[name], gone[name])
    return Problem(now.flavors, hosts, groups, (), narrowed)


def _seen_from(
    targets: frozenset[str], now: Problem, group: Group, gone: Counter[str]
) -> Group:
    """Return a group whose members on other hosts count by their rack or zone."""
    occupants, elsewhere = {}, Counter(group.elsewhere)
    for name, count in (Counter(group.occupants) - gone).items():
        if name in targets:
            occupants[name] = count
        elif name in now.hosts:
            across, domain = group.domain(now.hosts[name])
            if across is group.across:
                elsewhere[domain] += count
    return dataclasses.replace(group, occupants=occupants, elsewhere=dict(elsewhere))
