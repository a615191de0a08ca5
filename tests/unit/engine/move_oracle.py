"""The rules of a move, stated a second time, and exhaustive searches over them."""

import dataclasses
import itertools
import random

import pytest

from nova_diskanti.model import (
    Across,
    Flavor,
    Group,
    Host,
    Instance,
    Policy,
    Problem,
    Request,
)
from tests.unit import oracle


def tiered(seed, hosts, instances, drives=(2, 2, 3), broken=0.05):
    """Return a cloud with classes, dedicated disks, racks and zones, at random.

    The share ``broken`` of the instances is kept whatever rule it breaks.
    """
    rng = random.Random(seed)
    flavors = {}
    for name in "abc":
        sizes = tuple(rng.randint(1, 5) for _ in range(rng.choice([1, 1, 2, 2])))
        flavors[name] = Flavor(
            name,
            rng.randint(1, 3),
            1,
            sizes,
            classes=tuple(rng.choice([None] * 4 + ["ssd", "hdd"]) for _ in sizes),
            dedicated=frozenset(k for k in range(len(sizes)) if rng.random() < 0.15),
        )
    fleet, zoned = {}, rng.random() < 0.3
    for number in range(hosts):
        sizes = tuple(rng.randint(4, 10) for _ in range(rng.choice(drives)))
        rack = rng.choice([None, *range(max(2, hosts // 2))])
        fleet[f"h{number}"] = Host(
            f"h{number}",
            rng.randint(6, 12),
            99,
            sizes,
            classes=tuple(rng.choice(["ssd", "hdd"]) for _ in sizes),
            cost=rng.choice([1, 1, 2, 3.5]),
            enabled=rng.random() < 0.92,
            rack=None if rack is None else f"r{rack}",
            zone=f"z{(rack or 0) % 2}" if zoned else None,
            used_drives=frozenset({0} if rng.random() < 0.1 else ()),
            dedicated_drives=frozenset({1} if rng.random() < 0.04 else ()),
        )
    groups = {
        "r": Group("r", Policy.ANTI_AFFINITY, rng.randint(1, 2), across=Across.RACK),
        "z": Group("z", Policy.ANTI_AFFINITY, 2, across=Across.ZONE),
        "k": Group("k", Policy.AFFINITY),
    }
    problem, running = Problem(flavors, fleet, groups), []
    for number in range(20 * instances):
        flavor, host = flavors[rng.choice("abc")], rng.choice(list(fleet.values()))
        zone = frozenset(name for name in fleet if fleet[name].zone == host.zone)
        new = Instance(
            f"vm{number}",
            flavor.name,
            host.name,
            tuple(rng.sample(range(len(host.disks_gb)), len(flavor.disks_gb))),
            rng.choice([None] * 6 + ["r"] * 4 + ["z", "k"]),
            movable=rng.random() < 0.95,
            hosts=rng.choice([zone if zoned else None] * 12 + [frozenset()]),
        )
        if len(running) < instances and (
            rng.random() < broken
            or oracle.admits(problem, running, Request(flavor.name), new)
        ):
            running.append(new)
    return Problem(flavors, fleet, groups, tuple(running))


def step(problem, running, old, host, disks):
    """Return the instances after a move, or None if it may not be made."""
    new = dataclasses.replace(old, host=host, disks=disks)
    if host == old.host:
        allowed = _may_change_drives(problem, running, old, disks)
    else:
        together = old.group and problem.groups[old.group].policy == "affinity"
        others = [one for one in running if together or one is not old]
        request = Request(old.flavor, hosts=old.hosts)
        allowed = oracle.admits(problem, others, request, new)
    if old.movable and allowed:
        return tuple(new if instance is old else instance for instance in running)
    return None


def _may_change_drives(problem, running, old, disks):
    host, flavor = problem.hosts[old.host], problem.flavors[old.flavor]
    if disks == old.disks or len(set(disks)) < len(disks):
        return False
    for k, drive in enumerate(disks):
        if drive == old.disks[k]:
            continue
        there = [(flavor, k)] + [
            (problem.flavors[one.flavor], j)
            for one in running
            for j, d in enumerate(one.disks)
            if (one.host, d) == (host.name, drive)
        ]
        shared = len(there) > 1 or drive in host.used_drives
        if (
            sum(f.disks_gb[j] for f, j in there) > host.disks_gb[drive]
            or flavor.class_of(k) not in (None, host.class_of(drive))
            or drive in host.dedicated_drives
            or (shared and any(j in f.dedicated for f, j in there))
        ):
            return False
    return True


def replayed(problem, plan):
    """Assert that the moves keep every rule and the figures are true."""
    running, copied = problem.instances, 0
    for move in plan.moves:
        [old] = [i for i in running if (i.name, i.host) == (move.instance, move.source)]
        running = step(problem, running, old, move.target, move.disks)
        assert running, move
        for k, gb in enumerate(problem.flavors[old.flavor].disks_gb):
            copied += gb * ((old.host, old.disks[k]) != (move.target, move.disks[k]))
    assert plan.copied_gb == copied
    assert plan.cost_before == pytest.approx(oracle.cost(problem, problem.instances))
    assert plan.cost == pytest.approx(oracle.cost(problem, running))
    return dataclasses.replace(problem, instances=running)


def reachable(problem, may_move=lambda instance: True):
    """Yield the fewest moves to each state that moves can reach, and the state."""
    seen, level = {problem.instances}, {problem.instances}
    for moves in itertools.count():
        if not level:
            return
        yield from ((moves, running) for running in level)
        level = {
            step(problem, running, old, host.name, disks)
            for running in level
            for old in filter(may_move, running)
            for host in problem.hosts.values()
            for disks in itertools.permutations(
                range(len(host.disks_gb)), len(old.disks)
            )
        } - {None, *seen}
        seen |= level


def best_reachable(problem):
    """Return the least cost, and then the fewest moves, over all sequences."""
    return min((oracle.cost(problem, state), n) for n, state in reachable(problem))


def drained(problem, running, host, drive):
    """Return how many instances are left on a drive, and how many left its host."""
    here = [one for one in running if one.host == host]
    before = sum(one.host == host for one in problem.instances)
    return sum(drive in one.disks for one in here), before - len(here)


def best_drain(problem, host, drive):
    """Return the least of drained(), by moves of instances that leave the drive."""
    states = reachable(problem, lambda one: one.host == host and drive in one.disks)
    return min(
        drained(problem, running, host, drive)
        for _, running in states
        if all(
            one in problem.instances
            for one in running
            if one.host == host and drive in one.disks
        )
    )
