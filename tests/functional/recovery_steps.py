"""What the tests of ``nova-diskanti recover`` do to a cloud of ``compute_hosts``."""

import contextlib
import errno
import io
import json
import os
from pathlib import Path
from unittest import mock

import pytest

from nova_diskanti.cloud import credentials, startup
from nova_diskanti.cmd import main

from . import compute_tools
from .compute_steps import boot, use

APPLY = "--apply", "--yes"


@pytest.fixture
def cloud(shared):
    """After each test, only the files of replaced disks outlast their servers."""
    use(shared, "qcow2", "ssh")
    shared.replaced = set()
    with (
        mock.patch.object(startup, "configure", lambda files: None),
        mock.patch.object(credentials, "from_conf", lambda conf: shared.admin),
    ):
        yield shared
        clear(shared)


def clear(cloud):
    servers = cloud.settle()
    for server in servers:
        cloud.delete(server)
    for host in cloud.hosts.values():
        host.sweep()
    left = {p for s in servers for h in cloud.hosts.values() for p in h.leftovers(s)}
    replaced, cloud.replaced = cloud.replaced, set()
    for file in filter(Path.is_file, left):
        file.unlink()
    assert left == replaced


def run(*flags, host="a", status=0, answer=None):
    """Return what the command printed, on standard output and on standard error."""
    out, err, keys = io.StringIO(), io.StringIO(), io.StringIO(answer)
    keys.isatty = lambda: answer is not None
    with (
        mock.patch("sys.stdin", keys),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        got = main.run(["recover", host, *map(str, flags)])
    assert status in (got, None), out.getvalue() + err.getvalue()
    return out.getvalue(), err.getvalue()


def recover(*flags, status=0):
    """Return the entry of each server that is hit, by UUID."""
    out, _ = run("--format=json", *flags, status=status)
    return {server["id"]: server for server in json.loads(out)["servers"]}


def giving_up(*mounts):
    return [*(f"--drive={mount}" for mount in mounts), "--assume-lost"]


@contextlib.contextmanager
def broken(host, *mounts):
    """Fail reads and writes, under a file system that stays mounted."""
    read = os.preadv

    def preadv(handle, *args):
        if Path(os.readlink(f"/proc/self/fd/{handle}")).parents[1] in mounts:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read(handle, *args)

    with host.dead(*mounts), mock.patch.object(os, "preadv", preadv):
        yield


class Victim:
    """A server on host ``a``, and the files that it began with."""

    def __init__(self, cloud, flavor="db", **fields):
        self.cloud, self.host = cloud, cloud.hosts["a"]
        self.server, self.names = boot(cloud, flavor, **fields)
        self.id = self.server["id"]
        self.before = self.files()

    def show(self):
        return self.cloud.api.get_server(self.id)

    def mount(self, disk):
        return self.before[disk].parents[1]

    @property
    def spares(self):
        return sorted({*self.host.mounts} - {*map(self.mount, self.before)})

    def files(self):
        inst_dir = self.cloud.host_of(self.server).instances / self.id
        found = [
            p for p in inst_dir.glob("disk*") if p.suffix not in (".info", ".rescue")
        ]
        return {path.name: path.resolve() for path in found}

    def assert_untouched(self, status="ACTIVE"):
        assert (self.files(), self.show()["status"]) == (self.before, status)
        assert self.host.is_running(self.server) == (status == "ACTIVE")

    def assert_recovered(self, lost, status="ACTIVE", host="a"):
        """Call it when the drive is back, which must make no difference."""
        cloud, home = self.cloud, self.cloud.hosts[host]
        cloud.replaced |= {self.before[disk] for disk in lost}
        assert (self.show()["status"], cloud.host_of(self.server)) == (status, home)
        if status != "ACTIVE":
            return
        assert home.is_running(self.server)
        for each in cloud.hosts.values():
            each.sweep()
        now = self.files()
        assert now.keys() == self.before.keys()
        cloud.assert_data(self.server, set(self.names) - set(lost))
        for disk in lost:
            assert not compute_tools.read_data(now[disk])
            assert self.before[disk].exists()
            if disk in self.names:
                data = compute_tools.read_data(self.before[disk])
                assert data == f"{self.id} {disk}".encode()
        if home is self.host:
            kept = self.before.keys() - set(lost)
            assert {d: now[d] for d in kept} == {d: self.before[d] for d in kept}
        assert home.files(self.server) - cloud.replaced == set(now.values())
        providers = {home.provider(file) for file in now.values()}
        assert len(providers) == len({*map(self.mount, self.before)})
        claim = cloud.placement_get(f"/allocations/{self.id}")["allocations"]
        assert claim.keys() == providers | {home.uuid}
