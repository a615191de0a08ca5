"""What a pass puts right or leaves alone, its drives, and the command line."""

import json

import pytest
from nova.compute import power_state

from nova_diskanti.cloud import drives, startup
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.migration_journal import JournalEntry
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.cmd import main
from nova_diskanti.consolidator import migration_tracker, passes
from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.demo.cloud import wait_for

from .passes import Site, names


@pytest.fixture
def site(cloud, monkeypatch):
    monkeypatch.setattr(migration_tracker, "_CLAIM_POLLS", 8)
    return Site(cloud)


@pytest.mark.slow
def test_a_server_in_error_is_repaired_only_if_its_guest_runs(site, cloud):
    alive, dead = site.host("dear", 10, "alive") + site.host("other", 10, "dead")
    site.host("cheap", 1, "resident")
    before = cloud.claims(alive["id"])

    def crash(server):
        if server == dead["id"]:
            cloud.hypervisors["other"].instances[server].state = power_state.CRASHED
        raise RuntimeError("Nova rolls nothing back after this")

    site.configure(max_per_host=2)
    for hypervisor in cloud.hypervisors.values():
        hypervisor.while_migrating = crash

    notes = {entry.name: entry.note for entry in site.run().failed}

    assert site.states() == {"alive": "ACTIVE", "dead": "ERROR", "resident": "ACTIVE"}
    assert cloud.claims(alive["id"]) == before
    assert "reset to active" in notes["alive"]
    assert "repair its state by hand" in notes["dead"]
    (left,) = (m for m in cloud.api.get_migrations() if cloud.claims(m["uuid"]))
    assert left["instance_uuid"] == dead["id"]
    Placement().give_back(left["uuid"], dead["id"])


@pytest.mark.slow
def test_a_lost_reply_is_not_a_failed_move(site):
    site.host("dear", 10, "one")
    site.host("cheap", 1, "resident")

    def lose():
        raise ApiError("the connection was reset")

    site.after_asking = lose
    record = site.run()

    assert (names(record.made), record.failed, len(site.asked)) == (["one"], [], 1)


@pytest.mark.slow
def test_another_persons_cold_migration_is_not_confirmed(site, cloud):
    (server,) = site.host("dear", 10, "one")
    site.host("cheap", 1)
    site.host("elsewhere", 5)
    # A pass died between writing down its move and asking for it.
    Placement().create_trait(JournalEntry.of(server["id"], 0, True, "cheap").trait)
    cloud.act(server, "migrate", {"host": "elsewhere"})

    (entry,) = passes.maintain(site.compute()).recovered

    assert entry.note.startswith("skipped")
    assert (site.states(), Placement().journal()) == ({"one": "VERIFY_RESIZE"}, [])
    cloud.act(server, "confirmResize")


@pytest.mark.slow
def test_a_server_deleted_as_it_migrates_leaves_no_claim(site, cloud):
    (server,) = site.host("dear", 10, "one")
    site.host("cheap", 1, "resident")

    with site.paused() as (running, _):
        site.polled(4)
        (migration,) = cloud.api.get_migrations()
        cloud.api.delete_server(server["id"])
        wait_for(running.done, "the pass to end", timeout=30)

    assert (names(running.result().skipped), running.result().failed) == (["one"], [])
    assert cloud.claims(migration["uuid"]) == {}


def test_the_command_line_plans_and_drains_a_drive(site, cloud, monkeypatch, capsys):
    (server,) = site.host("cheap", 1, "one")
    site.host("dear", 10)
    site.configure(max_moves=0, disable_emptied_hosts=True)
    monkeypatch.setattr(startup, "configure", lambda files: None)
    monkeypatch.setattr(Compute, "connect", site.compute)
    name = next(name for name in cloud.claims(server["id"]) if name != "cheap")
    drive = cloud.provider(name)["uuid"]

    def run(*args):
        status = main.run(["drain", "cheap", "--format=json", *args])
        return status, json.loads(capsys.readouterr().out)

    status, plan = run("--drive", drive)
    assert (status, [move["to"] for move in plan["moves"]]) == (0, ["dear"])
    assert not site.asked

    status, record = run("--apply", "--max-moves=0")
    assert (status, record["made"], len(record["stays"])) == (1, [], 1)

    status, record = run("--apply", "--drive", drive)
    assert (status, record["emptied"], site.where()) == (0, ["cheap"], {"one": "dear"})
    assert Placement().having(drives.DRAINING_TRAIT) == [drive]
    assert site.disabled() == {}


@pytest.mark.slow
def test_disks_land_on_the_planned_drives_where_no_other_way_fits(site, cloud):
    cloud.host("dear", drives=(500,), cost=10)
    cloud.host("cheap", drives=(100, 60), cost=1)
    for size in (50, 60):
        cloud.add_flavor(f"gb{size}", root_gb=size)
    cloud.burst([{"flavor": f"gb{size}", "host": "dear"} for size in (50, 50, 60)])

    record = site.run()

    assert (len(record.made), record.plans, record.cost_after) == (3, 1, 1)
