"""The consolidator's daemon, on its own schedule, with real guests."""

import contextlib
import functools
import json

import pytest

from nova_diskanti.cloud import drives
from tests.stack.waiting import eventually, together
from tools.stack.cloud import Cloud

OPT_OUT = "diskanti:consolidate"


class Daemon:
    def __init__(self):
        self.node = Cloud.attach().controller
        self.service = self.node.service("nova-consolidator")
        self.folder = self.node.run("mktemp", "--directory", user="nova").strip()

    def start(self):
        options = {
            "apply": True,
            "cold_migration": True,
            "interval": 2,
            "poll_interval": 1,
            "record_dir": self.folder,
            "coordination_url": f"file://{self.folder}/locks",
        }
        self.service.start({"diskanti_consolidator": options})

    def close(self):
        self.service.stop()
        self.node.run("rm", "-r", self.folder)

    def wait_for_pass(self, wanted):
        """Return the record of the first pass of which ``wanted`` is true."""

        def recorded():
            if not self.service.running:
                pytest.fail(f"The daemon ended:\n{self.service.log.read_text()}")
            paths = sorted(self.node.path(self.folder).glob("*.json"))
            records = [json.loads(path.read_text()) for path in paths]
            assert any(map(wanted, records)), records[-1:]
            return next(filter(wanted, records))

        return eventually(recorded, interval=0.3)


def test_a_scheduled_pass_empties_a_host_of_running_guests(lab):
    source, target = lab.ssh_host, lab.rsync_host

    def boot(host):
        # Opted out, so that no pass takes a guest before it has written its disks.
        return undo.enter_context(lab.boot(host, metadata={OPT_OUT: "false"}))

    def names(entries):
        return sorted(entry["instance"] for entry in entries)

    with contextlib.ExitStack() as undo, contextlib.closing(Daemon()) as daemon:
        boots = (functools.partial(boot, host) for host in (target, source, source))
        _, anchor, *movers = together(daemon.start, *boots)
        ids = sorted(guest.id for guest in movers)
        daemon.wait_for_pass(lambda record: set(ids) <= set(names(record["stays"])))
        assert not any(guest.migrations() for guest in movers)

        for guest in movers:
            lab.compute.call("DELETE", f"{guest.url}/metadata/{OPT_OUT}")
        record = daemon.wait_for_pass(lambda record: record["planned"])
        assert names(record["made"]) == ids, record
        assert not record["failed"]
        assert record["emptied"] == [source.name]
        assert record["cost_after"] < record["cost_before"]
        assert drives.EMPTYING_TRAIT not in lab.placement.traits(source.name)
        daemon.service.stop()

        def check(guest, migrations):
            guest.wait()
            assert guest.host is target
            assert [m["status"] for m in guest.migrations()] == migrations
            guest.check(booted=False)

        together(
            functools.partial(check, anchor, []),
            *(functools.partial(check, guest, ["completed"]) for guest in movers),
        )


def test_a_daemon_killed_in_mid_move_finishes_it_on_its_next_start(lab):
    source, target = lab.ssh_host, lab.rsync_host

    def copying():
        assert target.files_on_drives(guest.id)

    with contextlib.ExitStack() as undo, contextlib.closing(Daemon()) as daemon:
        _, guest = together(
            lambda: undo.enter_context(lab.boot(target, metadata={OPT_OUT: "false"})),
            lambda: undo.enter_context(lab.boot(source)),
        )
        guest.do("os-stop", status="SHUTOFF")
        with source.slow_link_to(target):
            daemon.start()
            eventually(copying)
            daemon.service.kill()
        guest.wait("VERIFY_RESIZE")
        assert drives.EMPTYING_TRAIT in lab.placement.traits(source.name)

        daemon.start()
        record = daemon.wait_for_pass(lambda record: record["recovered"])
        (entry,) = record["recovered"]
        assert (entry["instance"], entry["note"]) == (guest.id, "made")
        assert drives.EMPTYING_TRAIT not in lab.placement.traits(source.name)
        assert [m["status"] for m in guest.migrations()] == ["confirmed"]
        daemon.service.stop()

        guest.wait("SHUTOFF")
        assert guest.host is target
        guest.do("os-start")
        guest.forget("disk.swap")  # Nova moves no swap disk.
        guest.check(booted=True)
