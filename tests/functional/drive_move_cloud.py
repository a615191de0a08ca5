"""A cloud of ``compute_hosts`` with block copy, and a server whose disks move in it."""

import contextlib
import itertools
import uuid
from pathlib import Path

from nova import context as nova_context
from nova.tests.fixtures import libvirt as fakelibvirt

from nova_diskanti.cloud import drive_moves, drives
from nova_diskanti.cloud.drive_moves import State
from nova_diskanti.compute import inventory
from nova_diskanti.demo.cloud import wait_for

from . import block_jobs, compute_hosts, compute_tools
from .base import SPREAD
from .claims import held


class Cloud(compute_hosts.Cloud):
    def __enter__(self):
        super().__enter__()
        self.jobs = block_jobs.BlockJobs(self._stack)
        self.add_flavor("pair", root_gb=1, ephemeral_gb=2, swap_mb=4, specs=SPREAD)
        return self


class Guest:
    """A server of host ``a``. It knows what it last wrote to each disk."""

    def __init__(self, cloud, flavor="pair"):
        self.cloud, self.host = cloud, cloud.hosts["a"]
        self.server = cloud.boot(flavor, host="a")
        assert self.server["status"] == "ACTIVE", self.server.get("fault")
        self.id = self.server["id"]
        self.folder = self.host.instances / self.id
        self.written, self._count = {}, itertools.count()
        self.write()

    @property
    def domain(self):
        return self.host.connection.lookupByUUIDString(self.id)

    def show(self):
        return self.cloud.api.get_server(self.id)

    def act(self, action, arguments=None):
        return self.cloud.act(self.server, action, arguments)

    def write(self):
        text = f"write {next(self._count)}"
        with contextlib.suppress(fakelibvirt.libvirtError):
            for file in block_jobs.write(self.domain, text):
                self.written[file.stem.partition(".")[2]] = text.encode()

    def drives(self):
        """The drive of each disk, by its link."""
        return {name: file.parent.name for name, file in self.links().items()}

    def links(self):
        return {p.name: p.readlink() for p in self.folder.iterdir() if p.is_symlink()}

    def free_drives(self):
        folders = self.host.root.glob("mnt/*/diskanti-*")
        ids = {folder.name.removeprefix("diskanti-") for folder in folders}
        return sorted(ids - set(self.drives().values()))

    def mount(self, drive):
        return (self.host.instances / "_diskanti" / drive).readlink().parent

    def provider(self, drive):
        return inventory.provider_uuid(self.host.uuid, drive)

    def claim(self):
        """The GB allocated on each drive provider."""
        return drives.gb_by_drive(held(self.cloud, self.id))

    def call(self, method, *args):
        context = nova_context.get_admin_context()
        return getattr(drive_moves, method)(context, self.host.name, self.id, *args)

    def begin(self, moves=None):
        """By default, move the root and its swap to a free drive."""
        moves = moves or {self.drives()["disk"]: self.free_drives()[0]}
        return self.call("start", str(uuid.uuid4()), moves)

    def wait(self):
        wait_for(self.cloud.activity.is_idle, "the move to end")
        status = self.call("status")
        assert status.state is not State.RUNNING
        return status

    def move(self, moves=None):
        self.begin(moves)
        status = self.wait()
        assert status.state is State.DONE, status.reason
        self.assert_whole()

    @contextlib.contextmanager
    def copying(self, moves=None):
        """Yield the status of a live move that is in the middle of its copy."""
        self.cloud.jobs.converging = False
        try:
            self.begin(moves)
            wait_for(lambda: self.call("status").total_bytes, "the copy to begin")
            yield self.call("status")
        finally:
            self.cloud.jobs.converging = True

    def assert_current(self, but_on=()):
        """Each link names the last write, and a running guest has that file open."""
        links = self.links()
        for name, text in self.written.items():
            if links[name].parent.name not in but_on:
                assert compute_tools.read_data(links[name]) == text, name
        if self.domain._state == fakelibvirt.VIR_DOMAIN_RUNNING:
            opened = {d.opened.name for d in block_jobs.running(self.domain).values()}
            assert opened == {file.name for file in links.values()}

    def assert_whole(self):
        """It has one file for each disk, only their drives claimed, and no task."""
        self.assert_current()
        where = self.drives()
        assert where["disk"] == where.get("disk.swap", where["disk"])
        assert len(set(where.values())) == len(where.keys() - {"disk.swap"})
        assert self.host.files(self.server) == {
            f.resolve() for f in self.links().values()
        }
        assert self.claim().keys() == set(map(self.provider, where.values()))
        assert not self.show()["OS-EXT-STS:task_state"]
        defined = {Path(d["source"]) for d in block_jobs.saved(self.domain).values()}
        assert defined == {self.folder / name for name in where}
        assert not any(d.mirror for d in block_jobs.running(self.domain).values())
