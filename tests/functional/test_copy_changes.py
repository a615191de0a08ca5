"""The cloud changes at random while the scheduler's copy of it does not.

Every answer is held to a reading of the APIs that shares no code with the scheduler.
"""

import contextlib
import itertools
import json
import os
import random
from collections import Counter, defaultdict
from unittest import mock

import pytest

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.drives import RESOURCE_CLASS as GB

from . import cells, copy_cloud
from .base import SPREAD, host_of, refused
from .claims import claim
from .probes import count
from .test_classes import OSD

HOSTS = {f"h{index}": f"cell{1 + index % 2}" for index in range(8)}
GOLD = "CUSTOM_GOLD"
#: vCPUs, the required trait, and each disk's GB, class and dedication.
FLAVORS = {
    "small": (1, None, [(10, None, False)] * 2),
    "gold": (2, GOLD, [(40, None, False), (30, None, False), (30, None, False)]),
    "osd": (1, None, [(10, "SSD", False), (20, "HDD", True)]),
}


class Scenario:
    def __init__(self, cloud, seed):
        self.cloud, self.random = cloud, random.Random(seed)
        self.servers, self.foreign = [], []
        self.last = "h0"
        for index, (name, cell) in enumerate(HOSTS.items()):
            classes = ("ssd", "hdd", "hdd") if index != 1 else ()
            cloud.host(name, vcpus=4, cost=1 + index, cell=cell, classes=classes)
            if index % 3:
                cloud.add_trait(name, GOLD)
        self.zoned = set(list(HOSTS)[:4])
        self.zone = cloud.add_aggregate("z", self.zoned, {"availability_zone": "z"})
        cloud.add_flavor("small", ephemeral_gb=10, specs=SPREAD)
        specs = SPREAD | {f"trait:{GOLD}": "required", "diskanti:ephemeral_disks": "2"}
        cloud.add_flavor("gold", vcpus=2, root_gb=40, ephemeral_gb=60, specs=specs)
        specs = OSD | {"diskanti:anti_affinity": "rack"}
        cloud.add_flavor("osd", ephemeral_gb=20, specs=specs)
        self.racked = {"h0", "h1", "h2", "h5"}
        self.rack = cloud.rack("r", *self.racked)
        group = {"name": "g", "policy": "anti-affinity"}
        self.group = cloud.api.post_server_groups(group)["id"]
        copy_cloud.refresh(cloud)

    def change(self):
        """Change a host, most often the last one chosen, which the copy favors."""
        host = self.random.choice(
            [self.last, self.last, *self.random.sample([*HOSTS], 1)]
        )
        changes = [getattr(self, name) for name in dir(self) if name.startswith("do_")]
        self.random.choice(changes)(host)

    def do_delete(self, _):
        if self.servers:
            self.cloud.delete(
                self.servers.pop(self.random.randrange(len(self.servers)))
            )

    def do_delete_by_force(self, _):
        if self.foreign:
            self.cloud.placement.delete(f"/allocations/{self.foreign.pop(0)}")

    def do_disable(self, host):
        enabled = self.service(host)["status"] == "enabled"
        self.cloud.set_service(host, status="disabled" if enabled else "enabled")

    def do_force_down(self, host):
        self.cloud.set_service(host, forced_down=not self.service(host)["forced_down"])

    def do_change_zone(self, host):
        if any(host_of(server) == host for server in self.servers):
            return  # Nova refuses.
        action = "remove_host" if host in self.zoned else "add_host"
        self.cloud.api.post_aggregate_action(self.zone["id"], {action: {"host": host}})
        self.zoned ^= {host}

    def do_change_rack(self, host):
        action = "remove_host" if host in self.racked else "add_host"
        self.cloud.api.post_aggregate_action(self.rack["id"], {action: {"host": host}})
        self.racked ^= {host}

    def do_change_class(self, host):
        name = self.random.choice(["ssd", "hdd"])
        self.cloud.set_class(host, self.random.randrange(3), name)

    def do_change_trait(self, host):
        copy_cloud.toggle_trait(self.cloud, host, GOLD)

    def do_fail_drive(self, host):
        name = drives.provider_name(host, self.random.randrange(3))
        copy_cloud.toggle_trait(self.cloud, name, drives.UNAVAILABLE_TRAIT)

    def do_change_vcpus(self, host):
        used = self.usage(host, "VCPU")
        total = max(1, used + self.random.choice([0, 0, 3]))
        copy_cloud.change_inventory(self.cloud, host, "VCPU", total=total)

    def do_change_drive_size(self, host):
        name = drives.provider_name(host, self.random.randrange(3))
        total = self.usage(name, GB) + self.random.choice([1, 1, 100])
        copy_cloud.change_inventory(self.cloud, name, GB, total=total)

    def do_claim(self, host):
        if vcpus := min(4, free(self.trees()[host][0], "VCPU")):
            self.foreign.append(claim(self.cloud, {host: {"VCPU": vcpus}}))

    def service(self, host):
        return self.cloud.api.get_services(host=host, binary="nova-compute")[0]

    def usage(self, provider, resource):
        path = f"/resource_providers/{self.cloud.provider(provider)['uuid']}/usages"
        return self.cloud.placement_get(path)["usages"][resource]

    def trees(self):
        """Each host's provider summaries, the root first."""
        names = {uuid: one["name"] for uuid, one in self.cloud.providers().items()}
        found = self.cloud.placement_get("/allocation_candidates?resources=MEMORY_MB:1")
        trees = defaultdict(list)
        for uuid, one in sorted(
            found["provider_summaries"].items(), key=lambda item: names[item[0]]
        ):
            trees[names[one["root_provider_uuid"]]].append(one | {"uuid": uuid})
        return trees

    def allowed(self, flavor, zone, grouped, down):
        """Return the hosts that may take it, those that have space too, and drives."""
        vcpus, trait, disks = FLAVORS[flavor]
        sizes = [gb for gb, _, _ in disks]
        members = self.cloud.api.get_server_group(self.group)["members"]
        others = [s for s in self.servers if grouped and s["id"] in members]
        taken = set(map(host_of, others))
        if "osd" in (flavor, *(s["name"] for s in others)) and taken & self.racked:
            taken |= self.racked
        services = self.cloud.api.get_services(binary="nova-compute")
        serving = {
            s["host"] for s in services if s["status"] + s["state"] == "enabledup"
        }
        hosts, with_space, open_drives = set(), set(), set()
        for host, (root, *children) in self.trees().items():
            usable = [
                c for c in children if drives.UNAVAILABLE_TRAIT not in c["traits"]
            ]
            open_drives |= {child["uuid"] for child in usable}
            if (
                host in serving - taken
                and HOSTS[host] != down
                and (not zone or host in self.zoned)
                and (not trait or trait in root["traits"])
                and free(root, "VCPU") >= vcpus
                and free(root, "DISK_GB") >= sum(sizes)
                and len(usable) >= len(sizes)
            ):
                hosts.add(host)
                ways = itertools.permutations(usable, len(disks))
                if any(all(map(takes, way, disks)) for way in ways):
                    with_space.add(host)
        return hosts, with_space, open_drives

    def request(self):
        """Boot a server, check the answer, and return whether it was placed."""
        cloud, pick = self.cloud, self.random.choice
        flavor, zone, grouped = pick([*FLAVORS]), pick(["", "", "z"]), pick([0, 0, 1])
        down = pick([None] * 8 + ["cell1", "cell2"])
        hosts, with_space, open_drives = self.allowed(flavor, zone, grouped, down)
        before = {one["uuid"]: one for tree in self.trees().values() for one in tree}
        fields = {"availability_zone": zone} if zone else {}
        answers = len(cloud.selections)
        with cell_down_for_scheduler(cloud, down):
            server = cloud.boot(
                flavor, hints=grouped and {"group": self.group}, **fields
            )
        if not with_space:
            assert refused(server)
            return False
        self.last = host_of(server)
        assert self.last in with_space
        (selections,) = cloud.selections[answers:]
        # A smaller drive changes no generation of the root. The claim would fail.
        assert {one.service_host for one in selections} <= hosts
        for one in selections:
            held = json.loads(one.allocation_request)["allocations"]
            assert drives.gb_by_drive(held).keys() <= open_drives
        mappings = json.loads(selections[0].allocation_request)["mappings"]
        chosen = [before[own[0]] for key, own in sorted(mappings.items()) if key]
        assert all(map(takes, chosen, FLAVORS[flavor][2]))
        self.servers.append(server)
        return True


def free(summary, resource):
    usage = summary["resources"][resource]
    return usage["capacity"] - usage["used"]


def takes(drive, disk):
    gb, drive_class, dedicated = disk
    alone = drive["resources"].get(drives.DEDICATED_CLASS)
    return (
        gb <= free(drive, GB)
        and (
            not drive_class or f"CUSTOM_DISKANTI_CLASS_{drive_class}" in drive["traits"]
        )
        and not (alone and alone["used"])
        and (not dedicated or (alone and not drive["resources"][GB]["used"]))
    )


@contextlib.contextmanager
def cell_down_for_scheduler(cloud, cell):
    """The API itself refuses a member of a server group while a cell is down."""
    manager = type(cloud.scheduler.manager)
    real = manager._claim_destinations

    def claim_destinations(*args):
        with cells.down(cloud, cell) if cell else contextlib.nullcontext():
            return real(*args)

    with mock.patch.object(manager, "_claim_destinations", claim_destinations):
        yield


@pytest.mark.parametrize("seed", range(1, 1 + int(os.environ.get("SEEDS", 1))))
def test_every_answer_agrees_with_a_fresh_reading(start_cloud, seed):
    cloud = copy_cloud.start(start_cloud, cells=2)
    scenario, placed = Scenario(cloud, seed), Counter()

    for step in range(1, 25):
        scenario.change()
        scenario.change()
        placed[scenario.request()] += 1
        if not step % 8:
            copy_cloud.refresh(cloud)

    while scenario.foreign:
        scenario.do_delete_by_force(None)
    assert placed[True] >= 8
    assert count(cloud, "copy_checks_total", result="overruled") >= 2
    assert count(cloud, "copy_checks_total", result="confirmed") >= 6
    assert "shortlisting its hosts raised" not in cloud.log
