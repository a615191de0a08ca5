"""Random problems, small enough for exhaustive search.

Hypothesis supplies only the seed. Left to draw each field, it favours empty and
extreme values, and most of its problems have no plan worth searching for.
"""

from dataclasses import replace

from hypothesis import strategies as st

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

MOST_REQUESTED = 6


def problems():
    return st.randoms(use_true_random=True).map(problem)


def awkward_problems():
    return st.randoms(use_true_random=True).map(awkward_problem)


def tiered_problems():
    return st.randoms(use_true_random=True).map(tiered_problem)


def awkward_tiered_problems():
    return st.randoms(use_true_random=True).map(awkward_tiered_problem)


def rarely(rng, rare, usual):
    return rare if rng.random() < 0.08 else usual


def subset(rng, names):
    return frozenset(name for name in names if rng.random() < 0.6)


def flavor(rng, name):
    def size(most):
        return rarely(rng, 0, rng.randint(1, most))

    disks = tuple(size(5) for _ in range(rng.choice([0, 1, 1, 1, 1, 2, 2, 2, 2, 3])))
    return Flavor(name, size(3), size(3), disks, rarely(rng, {"VGPU": size(2)}, {}))


def host(rng, flavors):
    drives = rarely(rng, rng.randint(0, 1), rng.randint(2, 3))
    return Host(
        "",
        vcpus=rarely(rng, rng.randint(0, 2), rng.randint(4, 10)),
        ram_mb=rng.randint(4, 12),
        disks_gb=tuple(rarely(rng, 0, rng.randint(4, 12)) for _ in range(drives)),
        resources=rng.choice([{}, {"VGPU": rng.randint(0, 4)}]),
        cost=rng.choice([0, 1, 1, 2, 3, 5, 10, 0.1, 2.5, 1000.01]),
        cost_per_vcpu=rng.choice([0, 0, 0, 0, 0, 1, 0.25, 0.3, 4]),
        flavors=rarely(rng, subset(rng, flavors), None),
        enabled=rarely(rng, False, True),
        occupied=rarely(rng, True, False),
    )


def group(rng, name, hosts):
    unlisted = rarely(rng, {rng.choice(hosts): rng.randint(0, 2)}, {})
    return Group(name, rng.choice(list(Policy)), rng.randint(1, 2), unlisted)


def problem(rng):
    flavors = {name: flavor(rng, name) for name in "abc"[: rng.randint(1, 3)]}
    # Hosts are drawn from a few kinds, so that classes of several occur.
    kinds = [host(rng, flavors) for _ in range(rng.randint(2, 4))]
    names = [f"h{n}" for n in range(rarely(rng, 1, rng.randint(2, 4)))]
    hosts = {name: replace(rng.choice(kinds), name=name) for name in names}
    groups = {name: group(rng, name, names) for name in "gk"}
    memberships = [None, None, None, None, "g", "g", "k"]

    # Running instances heed no rule, so some hosts and groups start out broken.
    instances = []
    for n in range(rng.randint(0, 3)):
        what, where = rng.choice(list(flavors)), rng.choice(names)
        drives, wanted = len(hosts[where].disks_gb), len(flavors[what].disks_gb)
        if wanted <= drives:
            disks = tuple(rng.sample(range(drives), wanted))
            member = rng.choice(memberships)
            instances.append(Instance(f"a-{n}", what, where, disks, member))

    requests = [
        Request(
            rng.choice(list(flavors)),
            rng.choice([1, 1, 2, 2, 3]),
            rng.choice(memberships),
            rarely(rng, subset(rng, names), None),
        )
        for _ in range(rng.randint(2, 4))
    ]
    while sum(request.count for request in requests) > MOST_REQUESTED:
        requests.pop()
    return Problem(flavors, hosts, groups, tuple(instances), tuple(requests))


def awkward_problem(rng):
    """Return a problem that first fit and the pooled bound seldom solve.

    A host fits two or three instances with much left over, so capacity pooled over
    several hosts promises more than they hold.
    """
    flavors = {}
    for name in "abc":
        disks = tuple(rng.randint(2, 6) for _ in range(rng.randint(1, 2)))
        flavors[name] = Flavor(name, rng.randint(3, 7), rng.randint(3, 7), disks)
    common, other = (
        Host(
            "",
            vcpus=rng.randint(9, 14),
            ram_mb=rng.randint(9, 14),
            disks_gb=(rng.randint(6, 9), rng.randint(6, 9)),
            cost=rng.choice([2, 3, 5, 7.5]),
            cost_per_vcpu=rng.choice([0, 0, 0.25]),
        )
        for _ in range(2)
    )
    hosts = {f"h{n}": replace(common if n else other, name=f"h{n}") for n in range(5)}
    groups = {"g": Group("g", Policy.ANTI_AFFINITY)}
    requests = [Request(name, 2, rng.choice([None] * 4 + ["g"])) for name in flavors]
    return Problem(flavors, hosts, groups, (), tuple(requests))


def tiered_problem(rng):
    """Return a problem with drive classes, dedicated disks, racks and zones."""
    plain = problem(rng)
    flavors = {name: with_drive_needs(rng, f) for name, f in plain.flavors.items()}
    shapes, hosts = {}, {}
    for name, one in plain.hosts.items():
        if one.disks_gb not in shapes:
            drives = (*one.disks_gb, *[rng.randint(4, 12)] * rng.randint(0, 1))
            classes = [rng.choice(["ssd", "ssd", "hdd", "hdd", None]) for _ in drives]
            shapes[one.disks_gb] = drives, rarely(rng, (), tuple(classes))
        drives, classes = shapes[one.disks_gb]
        hosts[name] = replace(
            one,
            disks_gb=drives,
            classes=classes,
            used_drives=rarely(rng, subset(rng, range(len(drives))), frozenset()),
            dedicated_drives=rarely(
                rng, frozenset(range(len(drives))[:1]), frozenset()
            ),
            rack=rng.choice(["r1", "r1", "r2", "r2", None]),
            zone=rng.choice(["east", "east", "west", None]),
        )
    groups = {
        name: replace(
            one,
            policy=rng.choice([one.policy, Policy.ANTI_AFFINITY]),
            across=rng.choice([*Across, Across.RACK]),
            elsewhere=rarely(rng, {"r1": 1, "east": 1}, {}),
        )
        for name, one in plain.groups.items()
    }
    requests = tuple(
        replace(
            one,
            group=rng.choice([one.group, "g"]),
            zone=rarely(rng, rng.choice(["east", "west"]), None),
        )
        for one in plain.requests
    )
    return Problem(flavors, hosts, groups, plain.instances, requests)


def with_drive_needs(rng, plain):
    disks = range(len(plain.disks_gb))
    return replace(
        plain,
        classes=tuple(rng.choice([None, None, None, "ssd", "hdd"]) for _ in disks),
        dedicated=frozenset(disk for disk in disks if rng.random() < 0.2),
    )


def awkward_tiered_problem(rng):
    """Return an awkward problem whose racks hold hosts of both costs."""
    plain = awkward_problem(rng)
    flavors = {name: with_drive_needs(rng, f) for name, f in plain.flavors.items()}
    hosts = {
        name: replace(
            one,
            disks_gb=(*one.disks_gb, 6),
            classes=("ssd", "hdd", "ssd"),
            rack=rng.choice("xyz"),
        )
        for name, one in plain.hosts.items()
    }
    groups = {"g": Group("g", Policy.ANTI_AFFINITY, rng.randint(1, 2), {}, Across.RACK)}
    requests = [replace(one, group=rng.choice([None, "g"])) for one in plain.requests]
    return Problem(flavors, hosts, groups, (), tuple(requests))
