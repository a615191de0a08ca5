"""``snapshot``, ``capacity`` and ``show`` against real Nova and Placement."""

import functools
import json
import tempfile
import uuid
from pathlib import Path

import pytest
import yaml
from nova import context, objects
from nova.tests import fixtures as nova_fixtures

from nova_diskanti import files
from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cmd import main
from nova_diskanti.demo import cloud as embedded
from nova_diskanti.demo import credentials
from nova_diskanti.demo.hypervisor import Hardware
from nova_diskanti.model import Ledger

from . import base
from .claims import claim

DB = base.SPREAD | {"diskanti:ephemeral_disks": "2"}
ON_A_VOLUME = {
    "imageRef": "",
    "block_device_mapping_v2": [
        {
            "source_type": "volume",
            "destination_type": "volume",
            "boot_index": 0,
            "uuid": nova_fixtures.CinderFixture.IMAGE_BACKED_VOL,
        }
    ],
}


class Commands:
    def __init__(self, capsys):
        self._capsys = capsys

    @functools.cached_property
    def file(self):
        return Path(tempfile.mkdtemp(), "cloud.yaml")  # The cloud removes it.

    def __call__(self, *argv, status=0):
        """Return what a command prints, or its complaint."""
        got = main.run(list(map(str, argv)))
        self.out, self.err = self._capsys.readouterr()
        assert got == status, self.err
        return self.err if status else self.out

    def json(self, *argv):
        return json.loads(self(*argv, "--format=json"))

    def snapshot(self, *argv):
        self.file.write_text(self("snapshot", *argv), encoding="utf-8")
        return files.read_problem(self.file)

    def room(self, *argv):
        return {one["flavor"]: one for one in self.json("capacity", *argv)["flavors"]}

    def disks(self, name):
        """What ``show`` says is on each drive."""
        return {
            (drive["node"], int(drive["id"])): (claim["gb"], *claim["disks"])
            for drive in self.json("show", name)["drives"]
            for claim in drive["claims"]
        }


@pytest.fixture
def run(capsys):
    return Commands(capsys)


def group(cloud, name, policy):
    made = cloud.api.post_server_groups({"name": name, "policy": policy})
    return {"group": made["id"]}


@pytest.mark.slow
def test_a_mixed_cloud_in_pages(cloud, run):
    for name in ("a", "b", "far", "gone"):
        cloud.host(name, vcpus=16)
    cloud.host("plain", drives=())
    cloud.host("off")
    cloud.set_service("off", status="disabled")
    cloud.add_aggregate("z", ["far"], {"availability_zone": "z", "diskanti:cost": "?"})
    cloud.add_aggregate("small", ["plain"], {"diskanti:flavors": "web, 42", "ssd": "1"})
    cloud.add_flavor("db", 2, 2048, 10, 60, 512, DB)
    for name in ("web", "42", "old"):
        cloud.add_flavor(name)
    cloud.add_flavor("ssd", specs={"aggregate_instance_extra_specs:ssd": "1"})
    cloud.add_flavor("avx", specs={"trait:CUSTOM_AVX": "required"})
    cloud.add_trait("b", "CUSTOM_AVX")
    private = {"name": "private", "vcpus": 1, "ram": 1, "disk": 1}
    cloud.api.post_flavor({"flavor": private | {"os-flavor-access:is_public": False}})
    bad = objects.Flavor.get_by_name(context.get_admin_context(), "private")
    bad.extra_specs = {"diskanti:policy": "sprad"}
    bad.save()

    ring = group(cloud, "ring", "anti-affinity")
    for policy in ("affinity", "soft-affinity", "anti-affinity"):
        group(cloud, "same", policy)
    split = {"block_device_mapping_v2": [base.ROOT, base.blank(40), base.blank(20)]}
    db, own, twin, *_, failed = cloud.burst(
        [
            {"flavor": "db", "host": "a", "name": "db (1|x)", "hints": ring},
            {"flavor": "db", "host": "b", "name": "own", "hints": ring, **split},
            {"flavor": "web", "host": "plain"},
            {"flavor": "web", "host": "far"},
            {"flavor": "web", "host": "b", "name": "no", **ON_A_VOLUME},
            {"flavor": "old", "host": "b", "name": "数据"},
            {"flavor": "db", "host": "plain", "name": "failed"},
        ]
    )
    assert base.refused(failed)
    cloud.api.delete_flavor("old")
    cloud.act(own, "lock")
    lost = claim(
        cloud, {"far": {"VCPU": 3}, "far_DISKANTI_0": {drives.RESOURCE_CLASS: 7}}
    )
    cloud.add_trait("a_DISKANTI_1", drives.DRAINING_TRAIT)
    # Its node outlives it, which cuts a page of hypervisors short.
    objects.Service.get_by_compute_host(context.get_admin_context(), "gone").destroy()

    assert cloud.admin
    cloud.configure({"api": {"max_limit": 2}})
    problem = run.snapshot()
    cloud.configure({"api": {"max_limit": 1000}})
    assert "it must be one of" in run.err and "far" in run.err and "failed" in run.err

    hosts, instances = problem.hosts, {one.name: one for one in problem.instances}
    assert list(hosts) == ["a", "b", "far", "off", "plain"]
    assert (hosts["a"].disks_gb, hosts["plain"].disks_gb) == ((100, 0, 100), (1000,))
    assert (hosts["far"].vcpus, hosts["far"].disks_gb[0]) == (13, 93)
    assert hosts["far"].cost == hosts["a"].cost and not hosts["off"].enabled
    assert hosts["plain"].flavors == {"web", "42", "web (on a volume)"}
    assert "avx" in hosts["b"].flavors - hosts["a"].flavors
    assert "ssd" not in hosts["a"].flavors and "private" in hosts["a"].flavors
    assert len(problem.groups) == 3
    assert sorted(
        (i.host, i.flavor, i.group or "", i.why) for i in problem.instances
    ) == [
        ("a", "db", "ring", ""),
        ("b", "db (as claimed)", "ring", "it is locked"),
        ("b", "old (deleted)", "", ""),
        ("b", "web (on a volume)", "", ""),
        ("far", "(no size)", "", "it stands for allocations of no known server"),
        ("far", "web", "", ""),
        ("plain", "web", "", ""),
    ]
    for server in (db, own):
        one = instances[server["name"]]
        sizes = problem.flavors[one.flavor].disks_gb
        held = {(one.host, d): gb for d, gb in zip(one.disks, sizes, strict=True)}
        assert held == cloud.drives(server["id"])
    # The ring keeps a and b on, and nothing leaves or enters the other zone.
    (move,) = run.json("consolidate", run.file)["moves"]
    assert (move["instance"], move["to"]) in [(f"web ({twin['id']})", h) for h in "ab"]

    disks = run.disks("db (1|x)")
    assert {d: gb for d, (gb, *_) in disks.items()} == cloud.drives(db["id"])
    assert sorted(disks.values()) == [
        *((11, "disk", "disk.swap"), (30, "disk.eph0"), (30, "disk.eph1"))
    ]
    assert run.disks(db["id"].upper()) == run.disks("a") == disks
    assert sorted(run.disks("own").values())[1:] == [
        (20, "ephemeral"),
        (40, "ephemeral"),
    ]
    assert sorted(run.disks("数据").values()) == [(10, "disk")]
    assert "draining" in run("show", cloud.provider("a")["uuid"])
    assert f"{lost} 7 (allocation of no known server)" in " ".join(
        run("show", "far").split()
    )
    assert "10 of 1,000 DISK_GB" in run("show", "plain")
    assert "plain reports no drives" in run("show", twin["id"])
    assert "no disk on a drive" in run("show", "no")
    assert "no allocation" in run("show", "failed")
    assert twin["id"] in run("show", "web", status=2)
    assert "did you mean 'plain'" in run("show", "plan", status=2)
    for name in ("", "(../?", str(uuid.uuid4())):
        assert "no server or host" in run("show", name, status=2)

    # In a move, the server holds the destination and the migration the source.
    old = cloud.api.get_servers(search_opts={"name": "数据"})[0]
    cloud.act(old, "migrate", {"host": "a"})
    assert {(n, *on) for (n, _), on in run.disks("数据").items()} == {
        *(("a", 10, "disk"), ("b", 10))
    }
    assert "数据 10 (moving off)" in " ".join(run("show", "b").split())
    held = {(i.host, i.name) for i in run.snapshot().instances if not i.movable}
    assert held == {
        ("a", "数据"),
        ("b", "own"),
        ("b", "(claim 1)"),
        ("far", "(claim 2)"),
    }
    cloud.act(old, "confirmResize")

    # Exactly as many fit as capacity says.
    cloud.placement.delete(f"/allocations/{lost}")
    room = run.room()["db"]
    assert (fit := room["fit"]) and room["first"] == "drive_space"
    assert base.refused(cloud.boot("db", min_count=fit + 1, max_count=fit + 1))
    assert base.host_of(cloud.boot("db", min_count=fit, max_count=fit))


def test_a_stock_cloud(start_cloud, run):
    ratio = {"DEFAULT": {"initial_cpu_allocation_ratio": 4.0}}
    cloud = start_cloud(scheduler=embedded.STOCK, config=ratio, cells=2)
    hardware = Hardware(4, 16384)
    cloud.add_host("ceph", hardware)
    cloud.add_flavor("db", 1, 1024, 10, 200)
    cloud.add_flavor("wide", 5)

    # One host draws its disk from a shared provider.
    pool, aggregate = str(uuid.uuid4()), str(uuid.uuid4())
    body = {"name": "pool", "uuid": pool}
    cloud.placement.post("/resource_providers", body, version="1.20")
    ceph = f"/resource_providers/{cloud.provider('ceph')['uuid']}"
    for path, key, value in (
        (
            f"/resource_providers/{pool}/inventories",
            "inventories",
            {"DISK_GB": {"total": 500}},
        ),
        (f"/resource_providers/{pool}/aggregates", "aggregates", [aggregate]),
        (f"/resource_providers/{pool}/traits", "traits", ["MISC_SHARES_VIA_AGGREGATE"]),
        (f"{ceph}/aggregates", "aggregates", [aggregate]),
    ):
        cloud.placement_put(path, cloud.placement_get(path) | {key: value})
    cloud.placement.delete(f"{ceph}/inventories/DISK_GB")
    cloud.hypervisors["ceph"].update_provider_tree = lambda *args, **kwargs: None

    shared = cloud.boot("db", name="on-ceph")
    assert "pool" in cloud.claims(shared["id"])

    cells = {"dense-1": "cell1", "dense-2": "cell1", "thin": "cell2"}
    for name, cell in cells.items():
        cloud.add_host(name, hardware, cell)
    *_, stopped = cloud.burst(
        [{"flavor": "db", "host": host, "name": f"on-{host}"} for host in cells]
    )
    cloud.act(stopped, "os-stop")
    lost = claim(cloud, {"dense-2": {"DISK_GB": 30}})

    assert cloud.admin
    room = run.room()
    assert "shared provider pool" in run.err and "--drives" in run.err
    assert (room["db"]["fit"], room["db"]["first"]) == (3 + 3 + 3 + 1, "drive_space")
    # Overcommit does not let a server be larger than its host.
    assert (room["wide"]["fit"], room["wide"]["first"]) == (0, "not_permitted")
    problem = run.snapshot()
    assert run.room(run.file) == room
    written = yaml.safe_load(run.file.read_text())
    assert run.json("snapshot") == written | {"requests": []}
    assert "<html" in run("snapshot", "--format=html")
    assert [one.name for one in problem.instances if not one.movable] == [
        *("on-thin", "(claim 1)")
    ]

    flags = ("--drives=dense-*=50,2x300", "--drives=150", "--spread=db=2", "--cold")
    problem = run.snapshot(*flags)
    assert "Assumed drives of 50, 300, 300 GB on dense-1..2" in run.err
    assert "do not fit the assumed drives of ceph, thin" in run.file.read_text()
    assert problem.flavors["db"].disks_gb == (10, 100, 100)
    assert [host.disks_gb for host in problem.hosts.values()] == [
        *((150,), (50, 300, 300), (50, 270, 300), (150,))
    ]
    assert {i.name: i.disks for i in problem.instances}["on-dense-1"] == (0, 1, 2)
    assert sorted(run.json("consolidate", run.file)["emptied"]) == ["ceph", "thin"]
    assert "did you mean 'thin'" in run("snapshot", "--drives=thn=5", status=2)
    assert "matches no flavor" in run("capacity", "--spread=x", status=2)
    cloud.placement.delete(f"/allocations/{lost}")

    # One host is converted under its server, and another passes for bare metal.
    cloud.hypervisors["dense-1"].hardware = Hardware(4, 16384, (400, 600))
    admin = context.get_admin_context()
    cloud.runtime.computes["dense-1"].manager.update_available_resource(admin)
    (node,) = objects.ComputeNodeList.get_all_by_host(admin, "dense-2")
    node.hypervisor_type = "ironic"
    node.save()
    problem = run.snapshot("--drives=500")
    assert "on no drive in Placement" in run.err and "own: dense-1" in run.err
    assert [host.disks_gb for host in problem.hosts.values()] == [
        *((500,), (400, 600, 0), (1000,), (500,))
    ]
    assert Ledger(problem).free["dense-1"]["DISK_GB"] == 1000 - 210
    assert [one.why for one in problem.instances[1:3]] == [
        *("", "it is a bare metal server")
    ]
    assert "disks of on-dense-1 are on no drive" in run("show", "dense-1")

    objects.HostMapping.get_by_host(admin, "dense-2").destroy()
    assert "dense-2" not in run.snapshot().hosts and "discovery: dense-2" in run.err
    assert "discover_hosts" in run("show", "dense-2", status=2)

    compute = cloud.admin._endpoint("compute")
    conf = run.file.with_name("nova.conf")
    conf.write_text(
        f"[placement]\nendpoint_override = {cloud.runtime.placement.endpoint}\n"
        f"[own]\nauth_type = admin_token\ntoken = admin\nendpoint = {compute}\n"
        f"[diskanti_consolidator]\nauth_section = own\ncompute_endpoint = {compute}\n"
    )
    by_name = run("show", "thin", f"--os-cloud={credentials.CLOUD}")
    assert run("show", "thin", f"--config-file={conf}") == by_name
    assert "no usable credentials" in run("snapshot", "--os-cloud=other", status=3)
    with pytest.raises(ApiError, match=r"too old for microversion 2\.999.*maximum is"):
        cloud.admin.at(compute="2.999").get("compute", "/flavors")

    with nova_fixtures.DownCellFixture([cloud.runtime.cell_mappings["cell2"]]):
        assert "(thin) is down" in run("snapshot", status=3)
        assert "Its cell is down" in run("show", stopped["id"])

    rule = {"os_compute_api:os-services:list": "!"}
    cloud.runtime.policy.set_rules(rule, overwrite=False)
    assert "credentials of an administrator" in run("capacity", status=3)
    cloud.delete(shared)
