"""``drain --drive --apply`` on the real compute driver, with fake libvirt."""

import json
from concurrent import futures

import pytest

from nova_diskanti.cloud import drive_moves, drives, host_calls
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.demo.cloud import wait_for

from . import drive_move_cloud
from .audit_steps import audit
from .base import SPREAD
from .drive_move_cloud import Guest
from .passes import Killed, Site


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A cloud in which only host ``a`` is enabled."""
    with drive_move_cloud.Cloud(tmp_path_factory.mktemp("hosts")) as cloud:
        for name in cloud.hosts.keys() - {"a"}:
            cloud.set_service(name, status="disabled")
        yield Site(cloud)
        cloud.assert_sound()


@pytest.fixture
def site(shared):
    yield shared
    shared.cloud.jobs.converging = True
    for server in shared.cloud.settle():
        shared.cloud.delete(server)
    for provider in Placement().having(drives.DRAINING_TRAIT):
        Placement().set_trait(provider, drives.DRAINING_TRAIT, False)


@pytest.fixture
def drain(site, monkeypatch, capsys):
    """Return what drains a drive of host ``a``, and gives the record."""
    run = site.command(monkeypatch, capsys)

    def drain(mount, status=0):
        words = "drain", "a", "--drive", mount, "--apply", "--format=json"
        return json.loads(run(*words, status=status))

    return drain


def mount_of(guest, disk="disk.eph0"):
    return str(guest.mount(guest.drives()[disk]))


def test_a_drive_of_the_only_host_is_emptied(site, drain):
    guest = Guest(site.cloud)
    old, before = mount_of(guest), guest.drives()

    record = drain(old)

    (made,) = record["made"]
    assert (made["instance"], made["source"], made["target"]) == (guest.id, "a", "a")
    assert made["drives"] == [{"source": old, "target": mount_of(guest)}]
    assert (record["planned"], record["copied_gb"], record["plans"]) == ([made], 2, 1)
    assert mount_of(guest) != old
    assert guest.drives()["disk"] == before["disk"]
    guest.assert_whole()
    assert (site.migrations(), site.closed(), audit().findings) == ([], [], [])
    closed = Placement().having(drives.DRAINING_TRAIT)
    assert closed == [guest.provider(before["disk.eph0"])]
    text = max(site.folder.rglob("*.txt")).read_text()
    assert f"a:{old}" in text and f"a:{mount_of(guest)}" in text
    assert not drain(old)["planned"]


@pytest.mark.slow
def test_a_stopped_server_and_a_dedicated_disk_move_on_a_disabled_host(site, drain):
    cloud, specs = site.cloud, SPREAD | {"diskanti:ephemeral_dedicated": "true"}
    guest = Guest(
        cloud, cloud.add_flavor("own", root_gb=1, ephemeral_gb=2, specs=specs)
    )
    guest.act("os-stop")
    old = mount_of(guest)
    cloud.set_service("a", status="disabled")
    try:
        record = drain(old)
    finally:
        cloud.set_service("a", status="enabled")

    assert (len(record["made"]), record["copied_gb"]) == (1, 2)
    assert mount_of(guest) != old
    whole = drives.dedicated(Placement().claims(guest.id))
    assert whole == {guest.provider(guest.drives()["disk.eph0"])}
    assert guest.act("os-start")["status"] == "ACTIVE"
    guest.assert_whole()


@pytest.mark.slow
def test_the_next_run_waits_for_the_move_of_a_killed_one(site, drain, monkeypatch):
    guest = Guest(site.cloud)
    old, start, status, asked = (
        mount_of(guest),
        drive_moves.start,
        drive_moves.status,
        [],
    )

    def start_and_die(*args):
        start(*args)
        raise Killed

    site.cloud.jobs.converging = False
    monkeypatch.setattr(drive_moves, "start", start_and_die)
    with pytest.raises(Killed):
        drain(old)
    guest.write()

    monkeypatch.setattr(drive_moves, "status", lambda *a: asked.append(a) or status(*a))
    with futures.ThreadPoolExecutor(1) as pool:
        again = pool.submit(site.run, drain=("a", old))
        wait_for(lambda: len(asked) > 3 or again.done(), "the next run to poll")
        waited, site.cloud.jobs.converging = not again.done(), True
    record = again.result()

    assert waited
    ((change,),) = [move.drives for move in record.recovered]
    assert (change.source, change.target) == (old, mount_of(guest))
    assert (record.recovered[0].note, record.planned, record.stays) == ("made", [], [])
    guest.assert_whole()


@pytest.mark.slow
def test_lost_requests_and_answers_move_a_disk_once(site, drain, monkeypatch):
    guest = Guest(site.cloud)
    old, call, calls = mount_of(guest), host_calls.call, []

    def lossy(*args, **kwargs):
        """Lose the first request, the next two answers, and every other one after."""
        calls.append(args)
        answer = call(*args, **kwargs) if len(calls) > 1 else None
        if len(calls) <= 3 or len(calls) % 2:
            raise host_calls.NoAnswer("host a did not answer")
        return answer

    monkeypatch.setattr(host_calls, "call", lossy)
    record = drain(old)

    assert (len(record["made"]), record["skipped"], record["failed"]) == (1, [], [])
    actions = [one["action"] for one in site.cloud.api.get_instance_actions(guest.id)]
    assert actions.count(drive_moves.ACTION) == 1
    guest.assert_whole()


@pytest.mark.slow
def test_a_move_that_is_not_made_leaves_the_server_and_says_why(
    site, drain, monkeypatch
):
    guest = Guest(site.cloud)
    old, before, start = mount_of(guest), guest.links(), drive_moves.start

    def left_with(kind, starting):
        monkeypatch.setattr(drive_moves, "start", starting)
        record = drain(old, status=1)
        (move,), (stay,) = record[kind], record["stays"]
        assert (record["made"], record["copied_gb"]) == ([], 0)
        assert (stay["instance"], guest.links()) == (guest.id, before)
        guest.assert_whole()
        return move["note"], stay["reason"]

    def silent(*args):
        raise host_calls.NoAnswer("host a did not answer")

    assert "then drain again" in left_with("unfinished", silent)[0]

    def onto_a_drive_that_has_gone(*args):
        (new,) = args[-1].values()
        with guest.host.unmounted(guest.mount(new)):
            return start(*args)

    note, reason = left_with("skipped", onto_a_drive_that_has_gone)
    assert "host a:" in note and note in reason

    def reset_in_the_copy(*args):
        site.cloud.jobs.converging = False
        begun = start(*args)
        wait_for(lambda: guest.call("status").total_bytes, "the copy to begin")
        site.compute().reset_to_active(guest.id)
        return begun

    note, reason = left_with("failed", reset_in_the_copy)
    assert note == guest.call("status").reason
    assert reason == "its drive move failed"

    site.cloud.jobs.converging = True
    monkeypatch.setattr(drive_moves, "start", start)
    assert len(drain(old)["made"]) == 1
    guest.assert_whole()
