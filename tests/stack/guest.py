"""A server with what it must hold, and the four checks that follow each operation."""

from collections import defaultdict

from tests.stack.console import BLANK
from tests.stack.server import Server
from tests.stack.waiting import eventually

RESCUE = "disk.rescue"


class Guest(Server):
    def __init__(self, lab, server_id, shape):
        super().__init__(lab, server_id)
        self.shape = shape
        #: What the guest last wrote on each disk. A disk not here must be blank.
        self.stamps = {}
        self.rescued = False
        #: Stock Nova gives data disks a backing file, and they keep it.
        self.made_by_stock_nova = False
        self._boot = None
        self._order = None

    def check(self, *, booted):
        """Assert all four things. ``booted``: the guest has just started anew."""
        self.check_data(booted=booted)
        self.check_drives()
        self.check_nothing_left()

    def forget(self, *disks):
        """Expect these disks, or all of them, to have been made anew."""
        for disk in disks or list(self.stamps):
            self.stamps.pop(disk, None)

    def check_data(self, *, booted):
        """The guest has its disks in order, and reads back what it wrote on each."""
        if not booted:
            # The API would refuse this while the server has a task.
            self.host.node.run("virsh", "inject-nmi", self.id)
        report = self.next_report()
        previous, self._boot = self._boot, report.boot
        assert (report.boot != previous) == booted

        names = list(self.host.attached_disks(self.id))
        disks = dict(zip(names, report.disks, strict=True))
        expected = {name: self.stamps.get(name, BLANK) for name in names}
        self.stamps |= {name: disk.written for name, disk in disks.items()}
        assert {name: disk.found for name, disk in disks.items()} == expected
        assert "failed" not in self.stamps.values()

        if self.rescued:
            assert names == [RESCUE, "disk"]
        else:
            sizes = {name: disk.megabytes for name, disk in disks.items()}
            assert sizes == self.shape.megabytes
            self._order = self._order or names
            assert names == self._order

    def layout(self):
        """Return the disks that QEMU has open, by the provider of their device."""
        attached = self.host.attached_disks(self.id)
        open_files = self.host.open_files(self.id)
        assert set(attached.values()) <= set(open_files)
        if not self.made_by_stock_nova:
            backing = [path for path in open_files.values() if "/_base/" in path]
            assert not [b for b in backing if "ephemeral" in b or "swap" in b]

        providers = self.host.providers_by_device()
        found = defaultdict(tuple)
        for name, file in sorted(attached.items()):
            if name != RESCUE:
                found[providers.get(file.device, "no drive")] += (name,)
        return dict(found)

    def check_drives(self):
        """Its files are on distinct devices, and those are the drives claimed."""
        layout = self.layout()
        claims = self.lab.placement.claims(self.id)
        assert claims.pop(self.host.name, None), f"claims are on {claims}"
        if self.rescued:
            (root,) = layout
            assert claims.get(root) == self.shape.drives["disk", "disk.swap"]
            assert sorted(claims.values()) == sorted(self.shape.drives.values())
        else:
            assert sorted(layout.values()) == sorted(self.shape.drives)
            assert claims == {p: self.shape.drives[d] for p, d in layout.items()}

    def check_nothing_left(self, timeout=30):
        """No file, process or claim is where the server no longer is."""
        eventually(self._check_nothing_left, timeout)

    def _check_nothing_left(self):
        for host in self.lab.hosts.values():
            files = host.files_on_drives(self.id)
            if host is self.host:
                assert len(files) == len(self.shape.megabytes), sorted(files)
                assert host.folders(self.id) == [self.id]
                assert host.plain_disks(self.id) == (
                    {RESCUE} if self.rescued else set()
                )
            else:
                assert not files, host.name
                assert not host.folders(self.id), host.name
                assert not host.qemu(self.id), host.name

        claims = self.lab.placement.claims
        here = {self.host.name, *self.host.drives()} if self.host else set()
        assert set(claims(self.id)) <= here
        for migration in self.migrations():
            assert not claims(migration["uuid"]), migration

    def hard_reboot(self):
        self.do("reboot", {"type": "HARD"})
        self.check(booted=True)

    def live_migrate(self):
        target = self.begin_live_migration()
        self.wait_for_migration("completed")
        self.wait()
        assert self.host is target
        self.check(booted=False)

    def cold_move(self, target, shape=None, *, revert=False):
        """Migrate to a host, or resize to a shape there; then confirm or revert."""
        before = self.host, self.shape, dict(self.stamps)
        if shape:
            flavor = self.lab.flavor(shape, target)
            self.do("resize", {"flavorRef": flavor}, "VERIFY_RESIZE")
            self.shape = shape
        else:
            self.do("migrate", {"host": target.name}, "VERIFY_RESIZE")
        assert self.host is target
        # Nova moves no swap disk.
        self.forget("disk.swap")
        self.check_data(booted=True)
        self.check_drives()

        if revert:
            # What the guest wrote at the destination must be gone.
            source, self.shape, self.stamps = before
            self.do("revertResize")
            assert self.host is source
        else:
            self.confirm()
        self.check(booted=revert)
