"""A compute host as its kernel sees it, whatever Nova and the driver believe."""

import contextlib
import json
import os
import re
from pathlib import PurePath
from typing import NamedTuple

from nova_diskanti.cloud import drives

INSTANCES = "/var/lib/nova/instances"


class File(NamedTuple):
    device: int
    inode: int

    @classmethod
    def at(cls, path):
        status = path.stat()
        return cls(status.st_dev, status.st_ino)


def _disk_name(path):
    """After a live move to another drive, libvirt names the file and not its link."""
    return re.sub(r"^[0-9a-f-]{36}\.(.+)\.[0-9a-f]{12}$", r"\1", PurePath(path).name)


class Host:
    def __init__(self, name, node):
        self.name = name
        self.node = node
        self.service = node.service("nova-compute")
        #: What nova-compute now runs with, over nova.conf.
        self.options = {}

    @property
    def trait(self):
        """The trait by which a flavor asks for this host."""
        return f"CUSTOM_TEST_{self.name.upper()}"

    def configure(self, options):
        if options != self.options or not self.service.running:
            self.options = None
            self.service.restart(options)
            self.options = options

    def watch_closely(self):
        """Have the periodic task, which checks and sweeps the drives, run often."""
        self.configure(self.options | {"DEFAULT": {"update_resources_interval": 3}})

    def drives(self):
        """Return the drives that are mounted and in use, by provider name."""
        return {
            drives.provider_name(self.name, name.removeprefix("diskanti-")): drive
            for drive in self.node.drives.values()
            for name in self.list(drive.mount_point)
            if name.startswith("diskanti-")
        }

    def providers_by_device(self):
        return {
            self.node.path(drive.mount_point).stat().st_dev: provider
            for provider, drive in self.drives().items()
        }

    def list(self, folder):
        return sorted(os.listdir(self.node.path(folder)))

    def processes(self, server_id, *programs):
        """Return the PIDs, on this host, of the programs that work on a server."""
        found = []
        for process in self.node.path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                command = (process / "cmdline").read_text()
                program = PurePath(command.partition("\0")[0]).name
                if server_id in command and program in programs:
                    found.append(process.name)
        return found

    def qemu(self, server_id):
        return self.processes(server_id, "qemu-system-x86_64")

    def open_files(self, server_id):
        """Return the path of each regular file that a server's QEMU has open."""
        (pid,) = self.qemu(server_id)
        found = {}
        for descriptor in self.node.path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                if descriptor.is_file():
                    found[File.at(descriptor)] = str(descriptor.readlink())
        return found

    def attached_disks(self, server_id):
        """Return the file of each disk, by name, in the order the guest has them."""
        table = self.node.run("virsh", "--quiet", "domblklist", server_id)
        rows = sorted(line.split() for line in table.splitlines() if line.strip())
        paths = [path for device, path in rows if device.startswith("vd")]
        numbers = self.node.run("stat", "--dereference", "--format=%d %i", *paths)
        return {
            _disk_name(path): File(*map(int, line.split()))
            for path, line in zip(paths, numbers.splitlines(), strict=True)
        }

    def files_on_drives(self, server_id=""):
        """Return each file on a drive that has this UUID in its path."""
        found = {}
        for drive in self.node.drives.values():
            for folder, _, names in os.walk(self.node.path(drive.mount_point)):
                for name in names:
                    path = self.node.path("/") / folder / name
                    if server_id in str(path):
                        with contextlib.suppress(FileNotFoundError):
                            found[str(path)] = File.at(path)
        return found

    def folders(self, server_id):
        """Return a server's folders: its own, and those of a resize or a delete."""
        return [name for name in self.list(INSTANCES) if server_id in name]

    def plain_disks(self, server_id):
        """Return the disks that lie in a server's folder instead of on a drive."""
        return {
            path.name
            for path in self.node.path(f"{INSTANCES}/{server_id}").glob("disk*")
            if not path.is_symlink() and path.name not in ("disk.info", "disk.config")
        }

    @contextlib.contextmanager
    def slow_link_to(self, other):
        """Hold copies to another host in mid-course, and leave other traffic be."""
        address = self.node.run("getent", "ahostsv4", other.name).split()[0]
        (route,) = json.loads(self.node.run("ip", "-json", "route", "get", address))
        device = f"dev {route['dev']}"
        self._tc(f"qdisc add {device} root handle 1: htb")
        try:
            self._tc(f"class add {device} parent 1: classid 1:1 htb rate 256kbit")
            self._tc(
                f"filter add {device} parent 1: protocol ip "
                f"u32 match ip dst {address} flowid 1:1"
            )
            yield
        finally:
            self._tc(f"qdisc del {device} root")

    def _tc(self, command):
        self.node.run("tc", *command.split())
