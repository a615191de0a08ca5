"""A cell that is down, a lost lock and moves that fail cost only themselves."""

import contextlib
import datetime
import shutil

import pytest
from nova import context, objects
from nova.conf import CONF
from oslo_utils import timeutils

from nova_diskanti import files
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector.cells import gather
from nova_diskanti.consolidator import mover, passes
from nova_diskanti.exception import DiskantiError
from nova_diskanti.status.reading import Reading, Unreachable

from . import cells
from .passes import Site, names


def test_a_cell_that_goes_down_in_a_move_leaves_it_to_a_later_pass(
    start_cloud, monkeypatch
):
    # In one process, all hosts share Nova's pool of live migrations.
    cloud = start_cloud(
        cells=2, config={"DEFAULT": {"max_concurrent_live_migrations": 2}}
    )
    site = Site(cloud)
    site.host("far", 20, "remote", cell="cell2")
    site.host("far-cheap", 1, cell="cell2")
    site.host("dear", 10, "local")
    site.host("cheap", 1)
    site.configure(max_concurrent=1, max_moves=1)
    monkeypatch.setattr(mover, "_CELL_DOWN_POLLS", 2)

    with site.paused() as (running, _), cells.down(cloud, "cell2"):
        first = running.result(60)
        assert (names(first.unfinished), first.made, first.failed) == (
            ["remote"],
            [],
            [],
        )
        assert (first.cost_after, first.emptied) == (None, [])
        assert first.unread_cells == ["cell2"]

        for hypervisor in cloud.hypervisors.values():
            hypervisor.while_migrating = lambda server: None
        second = site.run()
        assert (names(second.made), second.emptied) == (["local"], ["dear"])
        assert (len(second.unfinished), second.recovered) == (1, [])
        assert "cell2" in second.text()
        assert len(Placement().journal()) == 1

        with monkeypatch.context() as patch, cells.down(cloud, "cell2", hang=True):
            patch.setattr(context, "CELL_TIMEOUT", 0.3)
            with pytest.raises(DiskantiError, match="cell2 cannot be read"):
                passes.preview(passes.Goal(drain=("far", None)))
            mappings = [cloud.runtime.cell_mappings[c] for c in ("cell2", "cell1")]
            # More calls that hang than Nova has workers for cells.
            for _ in range(CONF.cell_worker_thread_pool_size):
                gather(mappings[:1], objects.ComputeNodeList.get_all, 0.01)
            found, _ = gather(mappings[1:], objects.ComputeNodeList.get_all, 20)
            assert len(found) == 1

        with pytest.raises(Unreachable, match="database of cell cell2 failed"):
            Reading(60).nodes()

    (entry,) = passes.maintain(site.compute()).recovered
    assert (entry.name, entry.note) == ("remote", "made")
    assert Placement().journal() == []

    # A host whose servers cannot be read is not an empty one.
    monkeypatch.setattr(objects.InstanceList, "get_by_host_and_node", None)
    read, plan = passes.preview(passes.Goal(drain=("far-cheap", None)))
    assert [stay.instance for stay in plan.stays] == [entry.instance]
    assert entry.instance in files.moves_html(read.problem, plan)


def test_a_pass_that_loses_its_lock_changes_nothing_more(cloud):
    site = Site(cloud)
    site.host("a", 20, "first")
    site.host("b", 10, "second")
    site.host("cheap", 1, "resident")
    site.configure(max_concurrent=1, disable_emptied_hosts=True)

    with site.paused() as (running, _):
        shutil.rmtree(site.folder / "locks")
    record = running.result()

    assert "the lock was lost" in record.ended
    assert (names(record.made), names(record.skipped)) == (["first"], ["second"])
    assert (len(site.asked), site.disabled()) == (1, {})
    # The marks may be another pass's by now.
    assert site.closed() == ["a", "b"]

    # It is lost in the last move, when no other is waiting to start.
    with site.paused() as (running, _):
        shutil.rmtree(site.folder / "locks")
    assert "the lock was lost" in running.result().ended
    assert "b" not in site.disabled()


@contextlib.contextmanager
def later(**how_much):
    timeutils.set_time_override(timeutils.utcnow() + datetime.timedelta(**how_much))
    try:
        yield
    finally:
        timeutils.clear_time_override()


@pytest.mark.slow
def test_a_server_whose_moves_fail_waits_and_then_goes_last(cloud):
    site = Site(cloud)
    (bad,) = site.host("broken", 30, "bad", vcpus=1)
    site.host("a", 20, "good", vcpus=1)
    site.host("b", 10, "other", vcpus=1)
    site.host("cheap", 1, "resident")
    cloud.hypervisors["broken"].fail_live_migrations = True
    site.configure(max_moves=1)

    assert names(site.run().failed) == ["bad"]
    _, plan = passes.preview(passes.Goal())
    assert [move.source for move in plan.moves] == ["a"]
    record = site.run()
    assert (names(record.made), record.failed) == (["good"], [])
    (wait,) = site.records()[-1]["backoff"]
    assert (wait["kind"], wait["name"], wait["failures"]) == ("server", bad["id"], 1)
    assert f"{bad['id']} stays on broken: 1 move of it failed" in record.text()

    with later(hours=25):
        site.configure(max_moves=2, cooldown=0)
        record = site.run()
        assert (names(record.made), names(record.failed)) == (["other"], ["bad"])
    with later(hours=50):
        assert not site.run().planned

    cloud.hypervisors["broken"].fail_live_migrations = False
    record = site.run(drain=("broken", None))
    assert (names(record.made), record.stays, record.backoff) == (["bad"], [], [])


@pytest.mark.slow
def test_a_target_that_fails_every_move_is_avoided(cloud):
    site = Site(cloud)
    for name in "abcd":
        site.host(name, 10, f"{name}1", vcpus=1)
    site.host("broken", 1)
    site.host("sound", 2)
    site.configure(max_failures=2)

    def refuse(*args, **kwargs):
        raise OSError("no space left on device")

    cloud.hypervisors["broken"].pre_live_migration = refuse

    assert [entry.target for entry in site.run().failed] == ["broken"] * 2
    record = site.run()

    assert [entry.target for entry in record.made] == ["sound"] * 2
    assert not record.failed
    assert ("target", "broken") in [(wait.kind, wait.name) for wait in record.backoff]
