"""Moves keep the rules that placed a server, and every kind of host keeps room."""

import pytest
from nova import context, objects
from nova.conf import CONF
from nova.tests.fixtures import libvirt as fakelibvirt

from nova_diskanti.consolidator.passes import Goal, preview
from nova_diskanti.consolidator.reader import Reader
from nova_diskanti.model import Move, Status

from . import mixed_hosts
from .base import host_of
from .passes import Site, names
from .test_numa_pci import (
    add_libvirt_host,
    add_pinned_flavor,
    start_libvirt_cloud,  # noqa: F401
)


def with_filters(start_cloud, *more, **options):
    filters = [*CONF.filter_scheduler.enabled_filters, *more]
    options["enabled_filters"] = filters
    return start_cloud(config={"filter_scheduler": options})


def boot(cloud, name, host, flavor="db", **hints):
    server = cloud.boot(flavor, name=name, host=host, hints=hints)
    assert host_of(server) == host
    return server["id"]


def targets(plan):
    return {move.instance: move.target for move in plan.moves}


def test_host_hints_hold_in_both_directions_and_within_a_plan(start_cloud):
    # Otherwise the scheduler sees a migrated server on its source for a while too.
    filters = "DifferentHostFilter", "SameHostFilter"
    cloud = with_filters(start_cloud, *filters, track_instance_changes=False)
    site = Site(cloud)
    for name, cost in {"cheap": 1, "mid": 2, "a": 10, "b": 10, "pair": 10}.items():
        site.host(name, cost)
    named = boot(cloud, "named", "a")
    boot(cloud, "namer", "b", different_host=[named])
    near = boot(cloud, "near", "pair")
    follower = boot(cloud, "follower", "pair", same_host=[near])
    cloud.set_service("pair", status="disabled")

    record = site.run()

    where = site.where()
    assert {where["named"], where["namer"]} == {"cheap", "mid"}
    assert (record.plans, record.skipped, record.failed) == (1, [], [])
    assert {stay.instance for stay in record.stays if "same_host" in stay.reason} == {
        near,
        follower,
    }
    site.configure(cooldown=0)
    assert not preview(Goal())[1].moves
    assert not preview(Goal(drain=("pair", None)))[1].moves

    # Servers that arrive after the plan was made.
    reader = Reader()
    move = Move(named, where["named"], "a", (0, 1))
    assert reader.objection(move, cold=False) is None
    boot(cloud, "late", "a", different_host=[named])
    assert "different_host" in reader.objection(move, cold=False)
    boot(cloud, "later", where["named"], same_host=[named])
    move = Move(named, where["named"], "b", (0, 1))
    assert "same_host" in reader.objection(move, cold=False)


@pytest.mark.slow
def test_filters_hold_within_a_plan_and_what_only_a_drain_moves(start_cloud):
    cloud = with_filters(start_cloud, "NumInstancesFilter", max_instances_per_host=3)
    site = Site(cloud)
    site.host("a", 10, "a1", "a2")
    site.host("b", 10, "b1", "b2")
    site.host("cheap", 1)
    site.host("mid", 2)

    _, plan = preview(Goal())

    assert plan.cost == 3
    assert list(targets(plan).values()).count("cheap") <= 3
    assert (plan.status, plan.bound) == (Status.FEASIBLE, 1)

    site.host("c", 10)
    policy = {"name": "soft", "policy": "soft-anti-affinity"}
    group = cloud.api.post_server_groups(policy)["id"]
    forced = cloud.boot("db", name="forced", availability_zone="nova:c")["id"]
    boot(cloud, "first", "c", group=group)
    boot(cloud, "second", "c", group=group)
    boot(cloud, "third", "a", group=group)
    reasons = {stay.instance: stay.reason for stay in preview(Goal())[1].stays}
    assert "forced it onto its host" in reasons[forced]

    record = site.run(drain=("c", None))

    where = site.where()
    assert (names(record.made), record.skipped) == (["first", "forced", "second"], [])
    assert len({where[name] for name in ("first", "second", "third")}) == 3


@pytest.mark.slow
def test_a_zone_or_a_kind_of_host_is_never_disabled_whole(cloud):
    site = Site(cloud)
    cloud.add_flavor("one")
    hosts = {"cheap": 1, "twin": 10, "east-1": 10, "east-2": 11, "tagged": 10}
    for name, cost in hosts.items():
        cloud.host(name, drives=(), cost=cost)
    cloud.host("drives", cost=10)
    cloud.add_aggregate("east", ["east-1", "east-2"], {"availability_zone": "east"})
    cloud.add_trait("tagged", "CUSTOM_LICENSED")
    cloud.burst([{"flavor": "one", "host": name} for name in [*hosts, "drives"]])
    site.configure(disable_emptied_hosts=True, headroom=0.1, max_per_host=3)

    record = site.run()

    assert set(site.where().values()) == {"cheap"}
    assert sorted(record.disabled) == ["east-2", "twin"]

    # The cloud has room, but the zone has none.
    cloud.add_flavor("large", vcpus=8)
    assert host_of(cloud.boot("large", availability_zone="east")) == "east-1"
    assert site.run(limits={"max_moves": 0}).enabled == ["east-2"]


def test_pinned_servers_drain_whatever_shared_cpus_a_host_has(start_cloud):
    cloud = with_filters(start_cloud, "NUMATopologyFilter")
    site = Site(cloud)
    mixed_hosts.add_host(cloud, "old", cost=10, vcpus=2, pcpus=8)
    mixed_hosts.add_host(cloud, "new", cost=20, vcpus=2, pcpus=8)
    add_pinned_flavor(cloud, "pinned", 4)
    mixed = {"hw:cpu_policy": "mixed", "hw:cpu_dedicated_mask": "0-1"}
    add_pinned_flavor(cloud, "mixed", 3, mixed)
    boot(cloud, "pinned", "old", "pinned")
    cloud.act({"id": boot(cloud, "mixed", "old", "mixed")}, "os-stop")
    site.configure(cold_migration=True)

    record = site.run(drain=("old", None))

    assert (names(record.made), record.stays) == (["mixed", "pinned"], [])


@pytest.mark.slow
def test_pinned_servers_drain_between_pcpu_and_novas_fallback(cloud):
    Site(cloud)
    mixed_hosts.add_host(cloud, "pcpu", cost=1, vcpus=1, pcpus=4)
    mixed_hosts.add_host(cloud, "legacy", cost=1, vcpus=5)
    add_pinned_flavor(cloud, "pinned", 2)
    cloud.add_flavor("shared", vcpus=1)
    on_pcpu = boot(cloud, "on-pcpu", "pcpu", "pinned")
    on_legacy = boot(cloud, "on-legacy", "legacy", "pinned")

    def drained(host):
        return targets(preview(Goal(drain=(host, None)))[1])

    assert drained("legacy") == {on_legacy: "pcpu"}
    assert drained("pcpu") == {on_pcpu: "legacy"}
    # Pinned and shared servers draw on the same VCPU there.
    cloud.burst([{"flavor": "shared", "host": "legacy"}] * 2)
    assert drained("pcpu") == {}
    cloud.configure({"workarounds": {"disable_fallback_pcpu_query": True}})
    assert on_legacy in drained("legacy")


@pytest.mark.slow
def test_a_pass_counts_each_cells_huge_pages(start_libvirt_cloud, monkeypatch):  # noqa: F811
    describe = fakelibvirt.HostInfo

    def with_pages(**hardware):
        """Each of the two cells has huge pages for one and a half servers."""
        host = describe(**hardware)
        for cell in host.numa_topology.cells:
            cell.mempages = fakelibvirt.create_mempages([(4, 2**19), (2048, 768)])
        return host

    monkeypatch.setattr(fakelibvirt, "HostInfo", with_pages)
    cloud = start_libvirt_cloud()
    site = Site(cloud)
    add_libvirt_host(cloud, "dearest", cost=500)
    add_pinned_flavor(cloud, "huge", 1, {"hw:mem_page_size": "2048"})
    for host in ("cheap", "dearest", "dearest"):
        boot(cloud, "huge", host, "huge")

    def migrate(domain, destination, params, flags):
        target = cloud.runtime.computes[destination.split("/")[2]]
        target.driver._host.get_connection().createXML(params["destination_xml"], 0)
        domain.complete_job()

    cloud.runtime.stub_out(f"{fakelibvirt.__name__}.Domain.migrateToURI3", migrate)

    record = site.run()

    assert (len(record.made), record.skipped, record.failed) == (2, [], [])
    assert record.cost_after == 101
    cells = {
        (one.host, one.numa_topology.cells[0].id)
        for one in objects.InstanceList.get_all(context.get_admin_context())
    }
    assert len(cells) == 3
