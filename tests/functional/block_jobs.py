"""Block copy for fake libvirt, with the habits of the real one that matter here.

A guest writes to the files that it opened at its start or pivoted to, whatever its
links name by then. A copy lacks the guest's data until the pivot. A pivot changes the
live XML, and the saved definition only if that named the same file.
"""

import contextlib
import os
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from lxml import etree
from nova.tests.fixtures import libvirt as fakelibvirt
from nova.tests.fixtures.libvirt import Connection, Domain

from . import compute_tools


@dataclass
class Drive:
    """One of a running guest's disks."""

    named: str
    opened: Path
    mirror: str | None = None


def error(message):
    return fakelibvirt.make_libvirtError(
        fakelibvirt.libvirtError, message, error_code=fakelibvirt.VIR_ERR_INTERNAL_ERROR
    )


def running(domain):
    """A guest's disks by device; none unless QEMU is running."""
    return vars(domain).get("drives", {}) if domain.isActive() else {}


def saved(domain):
    """The disks of a guest's definition, by device."""
    return {disk["target_dev"]: disk for disk in domain._def["devices"]["disks"]}


def write(domain, text):
    """Have a guest write to each disk, if it is running. Return the files written."""
    written = []
    if domain._state == fakelibvirt.VIR_DOMAIN_RUNNING:
        for drive in running(domain).values():
            with contextlib.suppress(FileNotFoundError):
                data = text.encode().ljust(256, b"\0")
                compute_tools.write(drive.opened, compute_tools.DATA, data)
                written.append(drive.opened)
    return written


class BlockJobs:
    def __init__(self, stack):
        #: While this is false, no copy gets ready.
        self.converging = True
        self._real = {}
        for name in ("XMLDesc", "createWithFlags"):
            self._real[name] = getattr(Domain, name)
        self._real["defineXML"] = Connection.defineXML
        for owner, name, method in (
            (Domain, "XMLDesc", self._describe),
            (Domain, "createWithFlags", self._launch),
            (Domain, "isActive", self._is_active),
            (Domain, "blockCopy", self._copy),
            (Domain, "blockJobInfo", self._info),
            (Domain, "blockJobAbort", self._end),
            (Domain, "blockJobSetSpeed", lambda domain, device, speed: None),
            (Connection, "defineXML", self._define),
        ):
            patch = mock.patch.object(
                owner, name, lambda *a, call=method, **kw: call(*a, **kw), create=True
            )
            stack.enter_context(patch)

    def _is_active(self, domain):
        alive = fakelibvirt.VIR_DOMAIN_RUNNING, fakelibvirt.VIR_DOMAIN_PAUSED
        return domain._state in alive

    def _launch(self, domain, flags):
        self._real["createWithFlags"](domain, flags)
        domain.drives = {
            device: Drive(disk["source"], Path(disk["source"]).resolve())
            for device, disk in saved(domain).items()
        }

    def _define(self, connection, xml):
        defined = connection._vms.get(etree.fromstring(xml).findtext("name"))
        if not (defined and defined.isActive()):
            return self._real["defineXML"](connection, xml)
        for disk in etree.fromstring(xml).iterfind("devices/disk"):
            device = disk.find("target").get("dev")
            saved(defined)[device]["source"] = disk.find("source").get("file")
        return defined

    def _describe(self, domain, flags):
        xml = self._real["XMLDesc"](domain, flags)
        if flags & fakelibvirt.VIR_DOMAIN_XML_INACTIVE or not running(domain):
            return xml
        tree = etree.fromstring(xml)
        for disk in tree.iterfind("devices/disk"):
            drive = running(domain)[disk.find("target").get("dev")]
            disk.find("source").set("file", drive.named)
            if drive.mirror and self._survives(drive):
                mirror = etree.SubElement(disk, "mirror", job="copy")
                etree.SubElement(mirror, "source", file=drive.mirror)
                if self.converging:
                    mirror.set("ready", "yes")
        return etree.tostring(tree, encoding="unicode")

    def _survives(self, drive):
        """A job ends when either of its files fails."""
        if drive.mirror and not (
            os.path.exists(drive.mirror) and drive.opened.exists()
        ):
            drive.mirror = None
        return drive.mirror is not None

    def _drive(self, domain, disk):
        for device, drive in running(domain).items():
            if disk in (device, drive.named):
                return drive
        raise error(f"domain is not running, or has no disk {disk}")

    def _copy(self, domain, device, xml, params, flags):
        drive, target = self._drive(domain, device), etree.fromstring(xml)
        file = target.find("source").get("file")
        if not flags & fakelibvirt.VIR_DOMAIN_BLOCK_COPY_TRANSIENT_JOB:
            raise error("domain is not transient")
        if drive.mirror or not (os.path.exists(file) and drive.opened.exists()):
            raise error(f"cannot copy {device} to {file}")
        header = compute_tools.header(drive.opened)
        shallow = flags & fakelibvirt.VIR_DOMAIN_BLOCK_COPY_SHALLOW
        assert compute_tools.header(file) == header
        assert bool(shallow) == bool(header and header["backing"])
        assert target.find("driver").get("type") == ("qcow2" if header else "raw")
        drive.mirror = file

    def _info(self, domain, device, flags):
        if not self._survives(self._drive(domain, device)):
            return {}
        return {"type": 2, "bandwidth": 0, "cur": 1 + self.converging, "end": 2}

    def _end(self, domain, device, flags):
        drive = self._drive(domain, device)
        if not self._survives(drive):
            raise error(f"disk {device} has no active block job")
        if flags & fakelibvirt.VIR_DOMAIN_BLOCK_JOB_ABORT_PIVOT:
            data = compute_tools.read_data(drive.opened)
            compute_tools.write(drive.mirror, compute_tools.DATA, data)
            if saved(domain)[device]["source"] == drive.named:
                saved(domain)[device]["source"] = drive.mirror
            drive.named, drive.opened = drive.mirror, Path(drive.mirror).resolve()
        drive.mirror = None
