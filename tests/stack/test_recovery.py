"""doc/recovery.rst, followed with a real guest. The commands are read from the page."""

import contextlib
import fcntl
import os
import pty
import re
import shlex
import struct
import subprocess
from pathlib import Path

from tests.stack import controller
from tests.stack.host import INSTANCES
from tests.stack.test_lost_drives import drive_of, unmounted
from tests.stack.waiting import eventually
from tools.stack import programs
from tools.stack.cloud import Cloud

PAGE = Path(__file__).parents[2] / "doc/recovery.rst"
_EXT4_IOC_SHUTDOWN = 0x8004587D
_NEW_DEVICE = "/var/lib/new-drive"


def commands(heading, words):
    """Return the commands under a heading, with our names in place of the page's."""
    section = PAGE.read_text().split(f"\n{heading}\n-")[1].split("\n---")[0]
    return [
        [words.get(word, word) for word in shlex.split(line)]
        for line in re.findall(r"^   [$#] (.+)", section, re.MULTILINE)
    ]


def at_terminal(command):
    """Run a command on the controller, answer yes, and return its output."""
    config = "--config-file=/etc/nova/nova.conf", "--config-file=/etc/nova/node.conf"
    argv = programs.script(*command, *config)
    keyboard, terminal = pty.openpty()
    with open(keyboard, "wb", buffering=0) as keys, open(terminal, "rb") as stdin:
        keys.write(b"yes\n")
        done = subprocess.run(
            Cloud.attach().controller.command(*argv, user="nova"),
            stdin=stdin,
            capture_output=True,
            text=True,
            timeout=300,
        )
    print(done.stderr, done.stdout)
    assert done.returncode == 0
    return done.stdout


@contextlib.contextmanager
def killed(drive):
    """Have ext4 fail every read and write. Afterwards the drive is back, intact."""
    path = drive.node.path(drive.mount_point)
    handle = os.open(path, os.O_DIRECTORY)
    try:
        # On a bare mount point, this would shut down the file system above it.
        device = os.fstat(handle).st_dev
        assert device != path.parent.stat().st_dev
        backing = (
            f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file"
        )
        assert Path(backing).read_text().endswith(f"/drives/{drive.name}\n")
        fcntl.ioctl(handle, _EXT4_IOC_SHUTDOWN, struct.pack("I", 0))
    finally:
        os.close(handle)
    try:
        yield
    finally:
        drive.node.run("umount", "--lazy", drive.mount_point, check=False)
        drive.node.run("rm", "-f", _NEW_DEVICE)
        drive.mount()


def test_a_guest_outlives_two_drives_with_the_disks_that_survive(lab, request):
    host = lab.ssh_host
    host.watch_closely()
    with lab.boot(host) as guest:
        # After a failure, nothing else would remove the old files.
        request.addfinalizer(lambda: [*map(os.unlink, host.files_on_drives(guest.id))])
        drive, old_stamp = drive_of(guest, "disk.eph1"), guest.stamps["disk.eph1"]
        words = {
            "compute1": host.name,
            "/srv/drives/b": drive.mount_point,
            "/dev/sdb": _NEW_DEVICE,
        }
        with killed(drive):
            (notice,) = commands("1. Notice", words)
            row = rf"disk\.eph1 +{drive.mount_point} +io-error +REPLACE: blank"
            assert re.search(row, at_terminal(notice))

            at_terminal(commands("2. Recover", words)[0])
            guest.forget("disk.eph1")
            guest.check_data(booted=True)
            guest.check_drives()

            host.node.run("truncate", "--size=2G", _NEW_DEVICE)
            for command in commands("3. Swap the hardware", words):
                host.node.run(*command)
            again, audit = commands("4. Return to service", words)
            assert "No server on" in at_terminal(again)
            eventually(lambda: at_terminal(audit))

        # The old drive is back, and the guest reads on where it left off.
        guest.do("reboot", {"type": "HARD"})
        guest.check_data(booted=True)
        guest.check_drives()

        # With two of its four drives gone, the host has none for a new root.
        drive = drive_of(guest, "disk")
        words["/srv/drives/b"] = drive.mount_point
        (spare,) = (
            d for name, d in host.drives().items() if name not in guest.layout()
        )
        with unmounted(drive), unmounted(spare):
            host.node.run("find", f"{INSTANCES}/_base", "-type", "f", "-delete")
            at_terminal(commands("2. Recover", words)[1])
        guest.wait()
        assert guest.host is lab.rsync_host
        guest.forget("disk", "disk.swap")
        guest.check_data(booted=True)

        findings = controller.audit("--heal", status=1)["findings"]
        assert {finding["kind"] for finding in findings} == {"orphaned-file"}
        old = {".".join(f["detail"].split(".")[1:-1]): f["detail"] for f in findings}
        assert old.keys() == {"disk", "disk.swap", "disk.eph1"}
        section = "If the old drive comes back"
        convert, _ = commands(section, {"$FILE": old["disk.eph1"]})
        host.node.run(*convert)
        with host.node.path(convert[-1]).open("rb") as copy:
            assert f"stamp={old_stamp} ".encode() in copy.read(2**25)
        for file in (convert[-1], *old.values()):
            host.node.run(*commands(section, {"$FILE": file})[1])
        guest.check(booted=False)
