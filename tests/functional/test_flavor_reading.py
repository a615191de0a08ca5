"""Every command reads a flavor and a server's metadata as Nova does."""

import pytest
from nova import objects
from nova.conf import CONF
from nova.virt import hardware

from nova_diskanti.cloud import resource_requests
from nova_diskanti.collector import flavor_resources, migration_blockers
from nova_diskanti.collector.records import Node, NovaFlavor, Server
from nova_diskanti.consolidator.passes import Goal, preview
from nova_diskanti.demo.cloud import DISKANTI, STOCK
from nova_diskanti.snapshot import problem
from nova_diskanti.snapshot.assumptions import Assumptions
from nova_diskanti.status import fit
from nova_diskanti.status.reading import Reading

from . import mixed_hosts, stock
from .base import SPREAD, host_of, refused
from .test_smoke import smoke  # noqa: F401

MIXED = {"hw:cpu_policy": "mixed"}
DEDICATED = {"hw:cpu_policy": "dedicated"}
ISOLATE = {"hw:emulator_threads_policy": "isolate"}
WORDS = ["1", "t", "True", " on ", "y", "YES", "0", "f", "False", "off", "n", "No", "?"]


@pytest.mark.parametrize(
    "specs",
    [
        {},
        {"hw:cpu_policy": "shared"},
        DEDICATED,
        DEDICATED | ISOLATE,
        {"resources:PCPU": "6"},
        {"resources:PCPU": "2", "resources:VCPU": "4"},
        *(MIXED | {"hw:cpu_dedicated_mask": m} for m in ("1", "^0-1", "0-4, ^2-3,")),
        MIXED | {"hw:cpu_dedicated_mask": "0,3"} | ISOLATE,
        MIXED | {"hw:cpu_realtime": "y", "hw:cpu_realtime_mask": "^0"},
        MIXED | {"hw:cpu_realtime": "yes"} | ISOLATE,
        {"hw:pmem": "4GB, small-one,4GB"},
        *({"hw:mem_encryption": word} for word in WORDS),
    ],
    ids=str,
)
def test_a_snapshot_without_nova_reads_a_flavor_as_nova_does(specs):
    sizes = {"vcpus": 6, "memory_mb": 512, "root_gb": 10, "ephemeral_gb": 5, "swap": 1}
    flavor = objects.Flavor(name="f", extra_specs=specs, **sizes)
    spec = NovaFlavor("f", **sizes, specs=tuple(specs.items()))

    first, *fallback = resource_requests.of_flavor(flavor)

    assert flavor_resources.amounts(spec, pinning=True) == first
    assert flavor_resources.amounts(spec, pinning=False) == (
        fallback[0] if fallback else first
    )
    properties = {"hw_firmware_type": "uefi", "hw_machine_type": "q35"}
    image = objects.ImageMeta.from_dict({"properties": properties})
    encrypted = hardware.get_mem_encryption_constraint(flavor, image)
    assert bool(flavor_resources.device(spec)) == bool(encrypted)


def test_every_word_for_no_opts_a_server_out():
    def stays(word):
        server = Server("s", "active", metadata={"diskanti:consolidate": word})
        return migration_blockers.by_state(server, Node("n", "h", "n"), cold=False)

    assert [word for word in WORDS if stays(word)] == WORDS[6:-1]


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", [DISKANTI, STOCK], ids=["scheduler", "filter"])
def test_all_commands_agree_with_what_boots(start_cloud, scheduler, smoke):  # noqa: F811
    options = stock.documented() if scheduler == STOCK else {}
    cloud = start_cloud(scheduler=scheduler, config={"filter_scheduler": options})
    assert "NUMATopologyFilter" not in CONF.filter_scheduler.enabled_filters
    for flavor in cloud.api.get_flavors():
        cloud.api.delete_flavor(flavor["id"])
    for name in "ab":
        mixed_hosts.add_host(cloud, name, cost=1, vcpus=2, pcpus=4)
    flavors = {
        "mixed": (3, MIXED | {"hw:cpu_dedicated_mask": "^0"}, {"VCPU": 1, "PCPU": 2}),
        "unencrypted": (1, {"hw:mem_encryption": "no"}, {"VCPU": 1}),
        "too-mixed": (6, MIXED | {"hw:cpu_dedicated_mask": "^0"}, None),
        # Only a host without PCPU would take the second query.
        "too-pinned": (5, DEDICATED, None),
    }
    for name, (vcpus, specs, _) in flavors.items():  # The validators pass them.
        cloud.add_flavor(name, vcpus, ephemeral_gb=5, specs=specs | SPREAD)
    cloud.add_flavor("encrypted", specs={"hw:mem_encryption": "y"})

    findings = " ".join(finding.text for finding in fit.check(Reading(60)))
    assert "flavor encrypted: none has 1 MEM_ENCRYPTION_CONTEXT" in findings
    servers = {}
    for name, (_, _, cpus) in flavors.items():
        server = cloud.boot(name, host="a")
        assert refused(server) == (cpus is None) == (f"flavor {name}:" in findings)
        if cpus:
            servers[name] = server["id"]
            assert cpus.items() <= cloud.claims(server["id"])["a"].items()
    if scheduler == STOCK:
        return
    opted = cloud.boot("unencrypted", host="b", metadata={"diskanti:consolidate": "n"})
    assert host_of(opted) == "b"

    seen = problem.take(cloud.admin, Assumptions([], [], False)).problem
    read, plan = preview(Goal(drain=("a", None)))
    live = {one.name: one for one in read.problem.instances}
    for name, uuid in servers.items():
        for size in (seen.flavors[name], read.problem.flavors[live[uuid].flavor]):
            cpus = {"VCPU": size.vcpus, "PCPU": size.resources.get("PCPU")}
            assert {r: n for r, n in cpus.items() if n} == flavors[name][2]
    # No server needs a variant of its flavor, and only the one that opted out stays.
    assert seen.flavors.keys() == {*flavors, "encrypted"}
    assert [one.host for one in seen.instances if not one.movable] == ["b"]
    assert [uuid for uuid, one in live.items() if not one.movable] == [opted["id"]]
    # b has one VCPU left, which is all that either flavor_resources.
    assert (len(plan.moves), len(plan.stays)) == (1, 1)

    cloud.delete({"id": servers["unencrypted"]})
    status, lines = smoke(cloud, "--flavor", "unencrypted")
    assert status == 0, lines


@pytest.mark.slow
def test_the_fallback_is_for_dedicated_cpus_on_hosts_without_pcpu(cloud):
    cloud.host("legacy", vcpus=4)
    flavors = {
        "dedicated": DEDICATED | ISOLATE,
        "mixed": MIXED | {"hw:cpu_dedicated_mask": "0"},
        "explicit": {"resources:PCPU": "4"},
    }
    for name, specs in flavors.items():
        cloud.add_flavor(name, vcpus=4, specs=specs)

    findings = " ".join(finding.text for finding in fit.check(Reading(60)))
    seen = problem.take(cloud.admin, Assumptions([], [], False)).problem

    for name in ("mixed", "explicit", "dedicated"):
        none = name != "dedicated"
        assert refused(cloud.boot(name)) == none
        assert (f"flavor {name}:" in findings) == none
        assert ("PCPU" in seen.flavors[name].resources) == none
