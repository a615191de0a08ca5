"""Write a cloud in use, with three requested instances for each host, as JSON.

The requests are taken out of a random packing, so they are known to fit. That
packing fills some of the empty hosts too, so the hosts in use are not enough.
"""

import argparse
import json
import random
import sys
from collections.abc import Iterator
from typing import Any

Document = dict[str, Any]

#: The share of all vCPUs that running instances hold, and of hosts that hold any.
FULL, IN_USE = 0.70, 0.80
REQUESTS_PER_HOST = 3
FLAVOR_VCPUS = [1] * 3 + [2] * 7 + [4] * 8 + [6] * 3 + [8] * 5 + [12, 12, 16, 24]
#: Name, vCPUs, GB of RAM, drives and cost. No kind is the best buy for everything.
HARDWARE = [
    ("old", 32, 192, [480, 960, 960, 1920], 380),
    ("compute", 64, 256, [480, 480, 960, 960, 1920], 560),
    ("general", 64, 384, [480, 480, 960, 1920, 1920, 1920], 640),
    ("storage", 48, 256, [480, 960, 960, 1920, 1920, 1920, 3840, 3840], 600),
    ("memory", 96, 768, [960, 960, 960, 1920, 1920, 3840], 990),
]


def generate(count: int, seed: int) -> Document:
    """Return a problem of ``count`` hosts. The flavors depend on the seed alone."""
    rng = random.Random(seed)
    flavors = {f"f{n}": _flavor(vcpus, rng) for n, vcpus in enumerate(FLAVOR_VCPUS)}
    hosts = fleet(count)
    shuffled = rng.sample(hosts, count)
    in_use = round(IN_USE * count)

    running = [i for host in shuffled[:in_use] for i in _fill(host, flavors, rng)]
    rng.shuffle(running)
    excess = sum(flavors[i["flavor"]]["vcpus"] for i in running)
    excess -= FULL * sum(host["vcpus"] for host in hosts)
    wanted = []
    while excess > 0:
        wanted.append(running.pop()["flavor"])
        excess -= flavors[wanted[-1]]["vcpus"]
    for host in shuffled[in_use:]:
        wanted += [instance["flavor"] for instance in _fill(host, flavors, rng)]
    del wanted[REQUESTS_PER_HOST * count :]
    rng.shuffle(wanted)
    return {
        "flavors": flavors,
        "hosts": hosts,
        "instances": [{"name": f"vm{n}", **i} for n, i in enumerate(running)],
        "requests": [{"flavor": flavor} for flavor in wanted],
    }


def fleet(count: int) -> list[Document]:
    """Return ``count`` hosts, each kind of hardware in turn."""
    hosts = []
    for number in range(count):
        name, vcpus, ram_gb, drives, cost = HARDWARE[number % len(HARDWARE)]
        hosts.append(
            {
                "name": f"{name}-{number}",
                "vcpus": vcpus,
                "ram_mb": ram_gb * 1024,
                "disks_gb": drives,
                "cost": cost,
            }
        )
    return hosts


def _flavor(vcpus: int, rng: random.Random) -> Document:
    data_disks = rng.choice([0, 1, 1, 2, 2, 3, 4])
    data_gb = vcpus * rng.choice([40, 80, 120, 160])
    return {
        "vcpus": vcpus,
        "ram_mb": vcpus * 1024 * rng.choice([2, 4, 4, 8, 8]),
        "disks_gb": [rng.choice([20, 40, 80])]
        + [data_gb // data_disks for _ in range(data_disks)],
    }


def _fill(host: Document, flavors: Document, rng: random.Random) -> Iterator[Document]:
    """Yield random instances for an empty host until no flavor fits."""
    vcpus, ram_mb, free = host["vcpus"], host["ram_mb"], list(host["disks_gb"])
    names = list(flavors)
    while names:
        name = rng.choice(names)
        flavor = flavors[name]
        disks = None
        if flavor["vcpus"] <= vcpus and flavor["ram_mb"] <= ram_mb:
            disks = emptiest_drives(flavor["disks_gb"], free)
        if disks is None:
            names.remove(name)
            continue
        vcpus, ram_mb = vcpus - flavor["vcpus"], ram_mb - flavor["ram_mb"]
        for drive, size in zip(disks, flavor["disks_gb"], strict=True):
            free[drive] -= size
        yield {"flavor": name, "host": host["name"], "disks": disks}


def emptiest_drives(sizes: list[int], free: list[int]) -> list[int] | None:
    """Give the largest disk the emptiest drive, and so on; None if nothing fits."""
    if len(sizes) > len(free):
        return None
    disks = sorted(range(len(sizes)), key=sizes.__getitem__, reverse=True)
    drives = sorted(range(len(free)), key=free.__getitem__, reverse=True)
    chosen = [0] * len(sizes)
    for disk, drive in zip(disks, drives, strict=False):
        if sizes[disk] > free[drive]:
            return None
        chosen[disk] = drive
    return chosen


def main() -> None:
    parser = argparse.ArgumentParser("benchmarks.generate", description=__doc__)
    parser.add_argument("--hosts", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.hosts < 1:
        parser.error("--hosts must be 1 or more")
    sys.stdout.write(json.dumps(generate(args.hosts, args.seed)) + "\n")


if __name__ == "__main__":
    main()
