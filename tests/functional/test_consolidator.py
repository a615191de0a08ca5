"""Consolidation passes, on a cloud that changes and fails under them."""

import datetime
from concurrent import futures

import pytest

from nova_diskanti.consolidator.lock import Busy
from nova_diskanti.demo.cloud import wait_for

from .base import host_of
from .passes import Killed, Site, names

OUR_REASON = "nova-diskanti: emptied by consolidation"


@pytest.fixture
def site(cloud):
    return Site(cloud)


def hours_from_now(start, end):
    now = datetime.datetime.now(datetime.UTC)
    return "-".join(f"{now + datetime.timedelta(hours=h):%H:%M}" for h in (start, end))


@pytest.mark.slow
def test_the_service_reports_until_allowed_and_then_keeps_its_window(site):
    site.host("dear", 10, "one")
    site.host("cheap", 1, "resident")
    site.configure(interval=0.1)

    with site.service():
        wait_for(lambda: len(site.records()) >= 2, "two passes", timeout=30)
    report = site.records()[0]
    assert (report["applied"], report["made"]) == (False, [])
    assert (report["cost_before"], report["cost_planned"]) == (11, 1)
    assert [(m["name"], m["target"]) for m in report["planned"]] == [("one", "cheap")]
    assert (site.asked, site.closed()) == ([], [])

    site.configure(apply=True, window=[hours_from_now(2, 3)])
    with site.service(), pytest.raises(TimeoutError):
        wait_for(lambda: site.asked, "a move outside the window", timeout=1.5)

    site.configure(window=[hours_from_now(-1, 1)])
    with site.service():
        wait_for(lambda: site.asked, "a move", timeout=30)
    assert site.where() == {"one": "cheap", "resident": "cheap"}


def test_running_servers_move_live_and_stopped_ones_only_if_allowed(site, cloud):
    (running,) = site.host("dear", 10, "running")
    (stopped,) = site.host("dearer", 20, "stopped", vcpus=1)
    site.host("cheap", 1, "resident")
    cloud.act(stopped, "os-stop")

    record = site.run()

    (request,) = site.asked
    assert request["os-migrateLive"]["host"] == "cheap"
    assert "force" not in request["os-migrateLive"]
    assert site.where() == {
        "running": "cheap",
        "stopped": "dearer",
        "resident": "cheap",
    }
    assert (record.cost_before, record.cost_after, record.copied_gb) == (31, 21, 30)
    assert (names(record.made), list(record.emptied)) == (["running"], ["dear"])
    (saved,) = site.records()
    assert (saved["cost_after"], saved["copied_gb"]) == (21, 30)
    (text,) = (path.read_text() for path in site.folder.rglob("*.txt"))
    assert all(word in text for word in ("running", "stopped", "31", "21", "30"))

    site.configure(cold_migration=True)
    record = site.run()

    assert (names(record.made), record.cost_after) == (["stopped"], 1)
    assert site.migrations() == ["completed", "confirmed"]
    assert site.states()["stopped"] == "SHUTOFF"
    assert cloud.sizes(running) == cloud.sizes(stopped) == [10, 20]
    assert (site.closed(), site.disabled()) == ([], {})

    assert not site.run().planned
    assert len(site.asked) == 2


@pytest.mark.slow
def test_one_pass_acts_a_few_moves_at_once_and_waits_for_long_ones(site):
    site.host("a", 10, "a1", "a2", vcpus=2)
    site.host("b", 10, "b1", "b2", "b3", vcpus=3)
    site.host("cheap", 1)

    site.configure(max_moves=2, max_concurrent=1, max_per_host=2)
    with site.paused() as (first, _):
        site.polled(30)
        assert (len(site.asked), first.done()) == (1, False)
        with pytest.raises(Busy):
            site.run()
    assert (names(first.result().made), first.result().failed) == (["a1", "a2"], [])

    site.configure(max_moves=None, max_concurrent=3, max_per_host=2)
    with site.paused() as (second, _):
        wait_for(lambda: len(site.asked) >= 2 + 2, "two moves at once", timeout=30)
        site.polled(12)
        assert len(site.asked) == 2 + 2
    assert names(second.result().made) == ["b1", "b2", "b3"]
    assert set(site.where().values()) == {"cheap"}
    assert site.migrations() == ["completed"] * 5


@pytest.mark.slow
def test_deletes_and_builds_arrive_in_the_middle_of_a_pass(site, cloud):
    servers = site.host("dear", 10, "x", "y", "z")
    site.host("cheap", 1, "resident", vcpus=4)
    site.host("spare", 50)

    with site.paused() as (running, (moving,)):
        doomed, left = (server for server in servers if server["id"] != moving)
        cloud.api.delete_server(doomed["id"])
        wait_for(lambda: not cloud.claims(doomed["id"]), "the delete", timeout=30)
        assert site.closed() == ["dear"]
        # Two builds take the room that the plan counted on. The third would cost
        # nothing on the host that is being emptied.
        hosts = [host_of(cloud.built(cloud.create("db", name=n))) for n in "pqr"]
        assert hosts == ["cheap", "cheap", "spare"]

    record = running.result()
    assert not record.failed
    assert record.plans > 1
    assert doomed["name"] not in names(record.made)
    # Only what the cloud is like now explains this move.
    assert (site.where()["r"], site.where()[left["name"]]) == ("dear", "dear")
    assert (record.cost_after, site.closed()) == (11, [])


@pytest.mark.slow
def test_failed_moves_leave_servers_running_and_end_the_pass(site, cloud):
    servers = [site.host(name, 10, f"{name}1")[0] for name in "abc"]
    site.host("cheap", 1)
    before = [cloud.claims(server["id"]) for server in servers]
    for hypervisor in cloud.hypervisors.values():
        hypervisor.fail_live_migrations = True
    site.configure(max_failures=2)

    record = site.run()

    assert (len(record.failed), list(record.made), record.copied_gb) == (2, [], 0)
    assert "fail" in record.ended
    assert (record.cost_after, list(record.emptied)) == (30, [])
    assert site.migrations() == ["failed", "failed"]
    assert set(site.states().values()) == {"ACTIVE"}
    cloud.assert_sound()
    assert [cloud.claims(server["id"]) for server in servers] == before
    assert site.closed() == []


@pytest.mark.slow
def test_a_killed_pass_is_neither_repeated_nor_abandoned(site, cloud):
    site.host("dear", 20, "running")
    (stopped,) = site.host("other", 10, "stopped", vcpus=1)
    site.host("cheap", 1, "resident")
    cloud.act(stopped, "os-stop")

    def kill():
        raise Killed

    site.after_asking = kill
    with futures.ThreadPoolExecutor(1) as pool, site.held() as reached:
        with pytest.raises(Killed):
            site.run()
        wait_for(lambda: reached, "the migration to run", timeout=30)
        restarted = pool.submit(site.run)
        site.polled(10)
        assert not restarted.done()
    assert restarted.result().recovered
    assert (len(site.asked), site.migrations()) == (1, ["completed"])

    site.configure(cold_migration=True)
    with pytest.raises(Killed):
        site.run()
    assert site.states()["stopped"] == "VERIFY_RESIZE"
    assert site.run().recovered
    assert (len(site.asked), site.migrations()) == (2, ["completed", "confirmed"])
    assert set(site.where().values()) == {"cheap"}
    assert (site.states()["stopped"], site.closed()) == ("SHUTOFF", [])


@pytest.mark.slow
def test_only_our_own_hosts_are_disabled_and_enabled_again(site, cloud):
    site.host("dear", 10, "one")
    site.host("cheap", 1, "resident", vcpus=4)
    site.host("theirs", 2)
    cloud.set_service("theirs", status="disabled", disabled_reason="bad fan")
    site.configure(disable_emptied_hosts=True, headroom=0.25)

    assert list(site.run().disabled) == ["dear"]
    assert site.disabled() == {"dear": OUR_REASON, "theirs": "bad fan"}
    assert not site.run().enabled

    cloud.burst([{"flavor": "db"}] * 2)
    site.configure(apply=True, window=[hours_from_now(2, 3)], headroom_interval=0.1)
    with site.service():
        wait_for(lambda: "dear" not in site.disabled(), "the host's return", 30)

    assert site.disabled() == {"theirs": "bad fan"}
    assert host_of(cloud.boot("db")) == "dear"
