"""Clouds, and seeded arrivals and departures to replay on them."""

import csv
import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks.generate import emptiest_drives, fleet, generate
from nova_diskanti.model import Flavor, Host, Problem

HOSTS = 40
#: How long the daily cycle is replayed, and the mean life of an instance.
HOURS, MEAN_LIFE = 96, 24
_EC2_FAMILIES = ("c5d", "i3", "i4i", "m5d", "m6id", "r5d")
_ROOT_GB, _MOST_VCPUS = 40, 32


@dataclass(frozen=True)
class Arrival:
    name: str
    flavor: str
    hour: float
    leaves: float


def cloud(public: Path | None) -> Problem:
    """Return an empty cloud of the generator's hardware, and flavors that fit it."""
    hosts = [
        Host(h["name"], h["vcpus"], h["ram_mb"], tuple(h["disks_gb"]), cost=h["cost"])
        for h in fleet(HOSTS)
    ]
    flavors = _ec2(public / "ec2_instance_store.csv") if public else _generated()
    return Problem(
        {f.name: f for f in flavors if any(_holds(host, f) for host in hosts)},
        {host.name: host for host in hosts},
    )


def daily(problem: Problem, seed: int) -> list[Arrival]:
    """Arrivals with a daily cycle, and would settle at 45% of the vCPUs."""
    arrivals = _arrivals(problem, seed, load=0.45, swing=0.8)
    return list(itertools.takewhile(lambda arrival: arrival.hour < HOURS, arrivals))


def growing(problem: Problem, seed: int) -> Iterator[Arrival]:
    """Endless arrivals that outpace departures, so that any cloud fills."""
    return _arrivals(problem, seed, load=2, swing=0)


def _arrivals(
    problem: Problem, seed: int, load: float, swing: float
) -> Iterator[Arrival]:
    """A Poisson process. Each flavor asks for an equal share of the vCPUs."""
    rng = random.Random(seed)
    weights = [1 / flavor.vcpus for flavor in problem.flavors.values()]
    mean_vcpus = len(weights) / sum(weights)
    vcpus = sum(host.vcpus for host in problem.hosts.values())
    peak_rate = (1 + swing) * load * vcpus / mean_vcpus / MEAN_LIFE
    hour = 0.0
    for number in itertools.count():
        hour += rng.expovariate(peak_rate)
        if rng.uniform(0, 1 + swing) < 1 + swing * math.sin(hour * math.tau / 24):
            (flavor,) = rng.choices(list(problem.flavors), weights)
            life = MEAN_LIFE * rng.lognormvariate(-0.5, 1)
            yield Arrival(f"vm{number}", flavor, hour, hour + life)


def _holds(host: Host, flavor: Flavor) -> bool:
    drives = emptiest_drives(list(flavor.disks_gb), list(host.disks_gb))
    roomy = flavor.vcpus <= host.vcpus and flavor.ram_mb <= host.ram_mb
    return roomy and drives is not None


def _generated() -> Iterator[Flavor]:
    for name, shape in generate(1, seed=0)["flavors"].items():
        yield Flavor(name, shape["vcpus"], shape["ram_mb"], tuple(shape["disks_gb"]))


def _ec2(path: Path) -> Iterator[Flavor]:
    for row in csv.DictReader(path.read_text().splitlines()):
        name, vcpus = row["name"], int(row["vcpus"])
        if name.partition(".")[0] in _EC2_FAMILIES and vcpus <= _MOST_VCPUS:
            store = [int(row["disk_size_gb"])] * int(row["disk_count"])
            yield Flavor(name, vcpus, int(row["ram_mib"]), (_ROOT_GB, *store))
