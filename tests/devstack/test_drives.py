"""Loop-backed drives, really mounted, in a private mount namespace. Needs root."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from .node import Node, parse

USER = "nobody"
GB = 1024**3
NO_CLASSES = "DISKANTI_DRIVE_CLASSES="


class MountingNode(Node):
    def __init__(self, dest, pid):
        self._enter = ["nsenter", f"--target={pid}", "--mount"]
        self._root = Path(f"/proc/{pid}/root")
        super().__init__(dest, USER, [*self._enter, "setpriv", f"--euid={USER}"])
        self.use(
            "single", "DISKANTI_DRIVE_CLASSES=ssd,hdd", "DISKANTI_DRIVE_SIZES='1, 3'"
        )
        subprocess.run(["chown", "-R", USER, dest], check=True)

    def inside(self, path):
        """A path as the namespace sees it."""
        return self._root / Path(path).relative_to("/")

    def command(self, *words):
        return subprocess.run([*self._enter, *words], capture_output=True).returncode

    def can_write(self, drive):
        become = ["setpriv", f"--reuid={USER}", "--regid=65534", "--clear-groups"]
        return self.command(*become, "touch", f"{drive}/file") == 0

    def drives(self):
        return parse(self.cpu_conf).diskanti.drives

    def loops(self):
        listing = subprocess.check_output(["losetup", "-nO", "BACK-FILE"], text=True)
        return [line for line in listing.splitlines() if str(self.dest) in line]

    def assert_loops_freed(self):
        deadline = time.monotonic() + 10  # The kernel frees them in the background.
        while self.loops():
            assert time.monotonic() < deadline, self.loops()
            time.sleep(0.05)


@pytest.fixture
def node():
    assert os.geteuid() == 0, "these tests need root: run make test-stack"
    dest = Path(tempfile.mkdtemp(prefix="diskanti-devstack-"))
    dest.chmod(0o755)
    # The namespace, and every mount in it, ends when this process's input does.
    with subprocess.Popen(
        ["unshare", "--mount", "--propagation=private", "sh", "-c", "echo; read _"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as holder:
        assert holder.stdout.readline(), "cannot make a mount namespace"
        yield MountingNode(dest, holder.pid)
    shutil.rmtree(dest)


def test_each_drive_is_a_sparse_file_system_that_nova_can_write(node):
    node.run("stack")
    drives = node.drives()
    devices = {node.inside(path).stat().st_dev for path in [*drives, node.dest]}
    assert len(devices) == 3
    classes = parse(node.cpu_conf).diskanti.drive_classes
    assert classes == {drives[0]: "ssd", drives[1]: "hdd"}
    for drive, gb in zip(drives, (1, 3), strict=True):
        assert 0.9 * gb * GB < shutil.disk_usage(node.inside(drive)).total <= gb * GB
        assert os.stat(f"{drive}.img").st_blocks * 512 < 0.05 * gb * GB
        assert node.can_write(drive)

    assert node.command("umount", drives[0]) == 0
    assert not node.can_write(drives[0])


def test_stacking_again_keeps_the_data_and_mounts_once(node):
    node.run("stack")
    for drive in node.drives():
        node.inside(f"{drive}/disk").write_text(drive)
    assert node.command("umount", node.drives()[0]) == 0  # As a reboot does.

    node.use("single", NO_CLASSES, "DISKANTI_DRIVE_SIZES='1 3 1'")
    node.run("stack")
    *old, new = node.drives()
    assert [node.inside(f"{drive}/disk").read_text() for drive in old] == old
    assert node.can_write(new)
    assert len(node.loops()) == 3

    node.use("single", NO_CLASSES, "DISKANTI_DRIVE_SIZES='2 3 1'")
    assert "drive1.img is not 2 GB" in node.attempt("stack").stderr
    assert node.inside(f"{old[0]}/disk").read_text() == old[0]


def test_unstack_removes_drives_that_guests_still_have_open(node):
    before = node.files()
    node.run("stack")
    node.use("single", "DISKANTI_DRIVE_SIZES=1")  # It must not go by local.conf.
    with node.inside(f"{node.drives()[1]}/disk").open("w"):
        node.run("unstack")
        assert "stop n-cpu mounted=2" in node.calls()
        assert not (node.dest / "data/diskanti").exists()
        assert node.loops()
    node.assert_loops_freed()

    node.run("clean")
    assert node.files() == before
