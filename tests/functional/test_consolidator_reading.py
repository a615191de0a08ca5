"""The live cloud read as a problem, and the last check of a move."""

import contextlib
import uuid

import pytest
from nova import context, objects

from nova_diskanti.cloud import drives
from nova_diskanti.collector import problem
from nova_diskanti.collector.nova_db import HostManager
from nova_diskanti.consolidator.reader import Reader
from nova_diskanti.demo.hypervisor import drive_name
from nova_diskanti.exception import DiskantiError
from nova_diskanti.model import Ledger, Move

from .base import SPREAD, host_of
from .claims import held, hold
from .test_numa_pci import add_pinned_flavor, start_libvirt_cloud  # noqa: F401


def boot(cloud, flavor, host, **fields):
    server = cloud.boot(flavor, host=host, **fields)
    assert host_of(server) == host
    return server["id"]


def group(cloud, policy):
    body = {"name": policy, "policy": policy}
    return {"group": cloud.api.post_server_groups(body)["id"]}


def instances(reading):
    return {instance.name: instance for instance in reading.problem.instances}


@contextlib.contextmanager
def claiming(cloud, server, change):
    """Have a server hold, for a while, what ``change`` makes of its claims."""
    whole = held(cloud, server)
    hold(cloud, server, change(whole), "INSTANCE")
    yield
    hold(cloud, server, whole, "INSTANCE")


def test_hosts_and_destinations(start_cloud, monkeypatch):
    cloud = start_cloud(cells=2)
    reader = Reader()  # All that follows is news to it.
    cloud.host("a", drives=(100, 200), cost=7)
    cloud.host("full", vcpus=2)
    cloud.host("plain", drives=())
    cloud.host("picky")
    cloud.host("far", cell="cell2")
    cloud.add_aggregate("rack", ["a", "full"], {"availability_zone": "east"})
    cloud.add_aggregate("few", ["picky"], {"diskanti:flavors": "spread"})
    cloud.add_flavor("one")
    cloud.add_flavor("spread", root_gb=10, ephemeral_gb=150, specs=SPREAD)
    cloud.add_flavor("all-ram", ram_mb=8192)
    spread = boot(cloud, "spread", "a")
    zoned = boot(cloud, "one", "a", availability_zone="east")
    plain = boot(cloud, "one", "plain")
    boot(cloud, "all-ram", "full")
    far = boot(cloud, "one", "far")
    cloud.add_trait(drive_name("a", 1), drives.DRAINING_TRAIT)

    reading = reader.read(cold=False, cooldown=0, scope="east")

    hosts, found = reading.problem.hosts, instances(reading)
    assert reading.scope == {"a", "full"}
    assert (hosts["a"].vcpus, hosts["a"].ram_mb, hosts["a"].cost) == (8, 32768, 7)
    assert hosts["a"].disks_gb == (100, 0)
    assert (hosts["full"].ram_mb, hosts["full"].disks_gb) == (8192, (100, 100, 100))
    assert not any(host.occupied for host in hosts.values())
    assert reading.nodes["a"].tree.drives == [
        (cloud.provider(drive_name("a", k))["uuid"], str(k)) for k in range(2)
    ]
    assert reading.problem.flavors[found[spread].flavor].disks_gb == (10, 150)
    assert found[spread].disks == (0, 1)
    assert found[spread].hosts == {"a", "full", "picky"}
    assert found[zoned].hosts == {"a", "full"}
    assert found[plain].hosts == {"a", "full", "plain"}
    assert found[far].hosts == {"far"}
    assert Ledger(reading.problem).free["full"]["ram_mb"] == 0

    def objection(server, source, target, *disks):
        return reader.objection(Move(server, source, target, disks), cold=False)

    assert objection(plain, "plain", "a", 0) is None
    assert "takes no new disks" in objection(plain, "plain", "a", 1)
    assert "no capacity" in objection(plain, "plain", "full", 0)
    assert "filters" in objection(zoned, "a", "plain", 0)
    assert "cell" in objection(plain, "plain", "far", 0)
    assert "no longer on" in objection(plain, "full", "a", 0)
    assert "share a drive" in objection(spread, "a", "picky", 0, 0)
    assert "less than 150 GB" in objection(spread, "a", "picky", 0, 1)

    def scope(name):
        return reader.read(cold=False, cooldown=0, scope=name).scope

    assert scope("few") == {"picky"}
    assert scope("nova") == {"plain", "picky", "far"}
    with pytest.raises(DiskantiError, match="did you mean 'east'"):
        scope("eest")

    # A server that has lost its request spec, and a cell that is down.
    admin = context.get_admin_context()
    objects.RequestSpec.get_by_instance_uuid(admin, plain).destroy()
    get_all = objects.ComputeNodeList.get_all

    def all_but_far(there):
        nodes = get_all(there)
        if any(node.host == "far" for node in nodes):
            raise ConnectionError
        return nodes

    with monkeypatch.context() as patch:
        patch.setattr(objects.ComputeNodeList, "get_all", all_but_far)
        reading = reader.read(cold=False, cooldown=0)
    found = instances(reading)
    assert reading.problem.hosts.keys() == {"a", "full", "plain", "picky"}
    assert not found[plain].movable
    assert "cannot say where" in found[plain].why
    assert found[zoned].movable


@pytest.mark.slow
def test_what_stays(cloud, monkeypatch):
    for name in "abc":
        cloud.host(name, vcpus=16)
    cloud.add_flavor("one")
    apart, soft = group(cloud, "anti-affinity"), group(cloud, "soft-affinity")
    fields = [{}] * 4 + [{"metadata": {"Diskanti:Consolidate": " False "}}]
    fields += [{"hints": hints} for hints in (apart, soft, soft)]
    servers = cloud.burst([{"flavor": "one", "host": "a", **more} for more in fields])
    locked, stopped, moved, resized, opted, first, near, _ = (s["id"] for s in servers)
    second = boot(cloud, "one", "b", hints=apart)
    cloud.act({"id": locked}, "lock")
    cloud.act({"id": stopped}, "os-stop")
    cloud.act({"id": moved}, "os-migrateLive", {"host": "b", "block_migration": "auto"})
    cloud.act({"id": resized}, "migrate", {"host": "c"})
    reader = Reader()

    reading = reader.read(cold=False, cooldown=600)

    found, hosts = instances(reading), reading.problem.hosts
    for server, word in {
        locked: "locked",
        stopped: "stopped",
        moved: "recently",
        resized: "not confirmed",
        opted: "opted out",
        near: "soft-affinity",
    }.items():
        assert not found[server].movable
        assert word in found[server].why
    assert found[first].movable
    assert found[first].group == found[second].group == apart["group"]
    assert found[first].hosts is found[second].hosts
    assert reading.servers[stopped].stopped
    # The unconfirmed migration still holds its source.
    assert (hosts["a"].vcpus, sum(hosts["a"].disks_gb)) == (15, 290)
    assert [name for name in hosts if hosts[name].occupied] == ["a"]

    filtered = []
    run_filters = HostManager.get_filtered_hosts
    monkeypatch.setattr(
        HostManager,
        "get_filtered_hosts",
        lambda *a: filtered.append(a) or run_filters(*a),
    )
    found = instances(reader.read(cold=True, cooldown=0))
    assert len(filtered) == 2  # Once for the three that run, once for the stopped one.
    assert found[stopped].movable
    assert found[moved].movable

    def objection(server, target, cold=False):
        move = Move(server, found[server].host, target, (0,))
        return reader.objection(move, cold=cold)

    assert objection(first, "c") is None
    assert "anti-affinity" in objection(first, "b")
    assert "soft-affinity" in objection(near, "c")
    assert "locked" in objection(locked, "c")
    assert "stopped" in objection(stopped, "c")
    assert objection(stopped, "c", cold=True) is None
    cloud.delete({"id": moved})
    assert "no longer exists" in objection(moved, "c")
    cloud.set_service("c", status="disabled", disabled_reason="fans")
    cloud.set_service("b", forced_down=True)
    assert objection(first, "c") == "c is disabled"
    assert objection(first, "b") == "b is down"

    reading = reader.read(cold=False, cooldown=0)
    assert [n for n, host in reading.problem.hosts.items() if host.enabled] == ["a"]
    assert reading.nodes["c"].disabled_reason == "fans"
    assert instances(reading)[second].why == "its host is down"


@pytest.mark.slow
def test_groups_hardware_and_wrong_claims_that_tie_a_server(cloud):
    cloud.host("a", vcpus=16, drives=(200, 200))
    cloud.host("b")
    cloud.add_flavor("one")
    hard, soft, lone = (
        {"hints": group(cloud, policy)}
        for policy in ("affinity", "soft-anti-affinity", "soft-anti-affinity")
    )
    fields = [hard, soft, soft, lone, *[{}] * 6]
    servers = cloud.burst([{"flavor": "one", "host": "a", **more} for more in fields])
    tied, spaced, _, alone, *others = (server["id"] for server in servers)
    shared, accelerated, encrypted, tpm, stopped_tpm, wrong = others
    cloud.act({"id": stopped_tpm}, "os-stop")

    # A fake hypervisor has none of this hardware, so it enters the records alone.
    admin = context.get_admin_context()
    for server, specs in {
        accelerated: {"accel:device_profile": "fpga"},
        encrypted: {"hw:mem_encryption": "true"},
        tpm: {"hw:tpm_version": "2.0"},
        stopped_tpm: {"hw:tpm_version": "2.0"},
    }.items():
        instance = objects.Instance.get_by_uuid(admin, server)
        instance.flavor.extra_specs = specs
        instance.system_metadata["image_hw_firmware_type"] = "uefi"
        instance.system_metadata["image_hw_machine_type"] = "q35"
        instance.save()
    objects.ShareMapping(
        admin,
        uuid=str(uuid.uuid4()),
        instance_uuid=shared,
        share_id=str(uuid.uuid4()),
        status="active",
        tag="data",
        export_location="nfs.example:/data",
        share_proto="NFS",
    ).create()
    reader = Reader()

    def too_little(claims):
        short = {"resources": {drives.RESOURCE_CLASS: 3}}
        return claims | dict.fromkeys(drives.gb_by_drive(claims), short)

    with claiming(cloud, wrong, too_little):
        found = instances(reader.read(cold=True, cooldown=0))

    def objection(server):
        return reader.objection(Move(server, "a", "b", (0,)), cold=True)

    assert {name for name in found if found[name].movable} == {alone, stopped_tpm}
    assert found[wrong].why == problem.MISMATCHED
    assert objection(alone) is None
    for server, words in {
        tied: "affinity group affinity ties it",
        spaced: "another member of soft-anti-affinity",
        shared: "a share",
        accelerated: "an accelerator",
        encrypted: "encrypted memory",
        tpm: "virtual TPM",
    }.items():
        assert words in found[server].why
        assert objection(server) == found[server].why


@pytest.mark.slow
def test_devices_ports_volumes_and_odd_claims(start_libvirt_cloud):  # noqa: F811
    cloud = start_libvirt_cloud()
    cloud.host("a")
    cloud.host("b")
    cloud.host("unwired")
    port = dict(cloud.runtime.neutron.port_with_resource_request)
    wanted = port["resource_request"]
    for host in "ab":
        parent = cloud.provider(host)["uuid"]
        body = {"name": f"{host}:bridge", "parent_provider_uuid": parent}
        bridge = cloud.placement.post("/resource_providers", body, version="1.20").body
        stock = {name: {"total": n} for name, n in wanted["resources"].items()}
        cloud.placement_put(
            f"/resource_providers/{bridge['uuid']}/inventories",
            {"inventories": stock, "resource_provider_generation": 0},
        )
        for trait in wanted["required"]:
            cloud.add_trait(bridge["name"], trait)
    port_id = cloud.runtime.neutron.create_port({"port": port})["port"]["id"]
    volume = {
        "source_type": "volume",
        "destination_type": "volume",
        "uuid": cloud.runtime.cinder.IMAGE_BACKED_VOL,
        "boot_index": 0,
    }
    add_pinned_flavor(cloud, "card", 1, {"pci_passthrough:alias": "card:1"})
    add_pinned_flavor(cloud, "pinned", 2)
    cloud.add_flavor("one")
    card, pinned = boot(cloud, "card", "cheap"), boot(cloud, "pinned", "cheap")
    wired = boot(cloud, "one", "a", networks=[{"port": port_id}])
    diskless = boot(cloud, "one", "a", imageRef="", block_device_mapping_v2=[volume])
    old = boot(cloud, "one", "b")
    root = cloud.provider("b")["uuid"]
    reader = Reader()

    # As if it had been built before its host reported drives.
    with claiming(cloud, old, lambda claims: {root: claims[root]}):
        reading = reader.read(cold=False, cooldown=0)
        assert reader.objection(Move(old, "b", "a", (2,)), cold=False) is None

    found = instances(reading)
    assert "PCI passthrough" in found[card].why
    assert found[pinned].hosts == {"cheap", "dear"}
    assert reading.problem.flavors[found[pinned].flavor].resources["PCPU"] == 2
    assert found[wired].hosts == {"b"}  # It has taken all the bandwidth of its own.
    assert (found[diskless].disks, found[diskless].movable) == ((), True)
    assert reading.servers[diskless].volume_backed
    assert (found[old].disks, found[old].movable) == ((3,), True)
    assert reading.problem.hosts["b"].disks_gb == (100, 100, 100, 0)
    for move in (
        Move(pinned, "cheap", "dear", (0, 1)),
        Move(wired, "a", "b", (0,)),
        Move(diskless, "a", "b", ()),
        Move(old, "b", "a", (2,)),
    ):
        assert reader.objection(move, cold=False) is None
        Ledger(reading.problem).move(found[move.instance], move)
    assert reader.objection(Move(wired, "a", "unwired", (0,)), cold=False)
