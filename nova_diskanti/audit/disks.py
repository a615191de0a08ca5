"""Comparing each server's disks with its flavor and with its drive allocations."""

import contextlib
import functools
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping

from nova_diskanti.audit.findings import HEAL, Finding, Kind, SetDriveAllocations
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.disks import Bundle, InvalidLayout, Layout
from nova_diskanti.cloud.drives import Reason
from nova_diskanti.cloud.layouts import Disk
from nova_diskanti.collector.drive_states import DriveState
from nova_diskanti.collector.records import Server
from nova_diskanti.files.text import some

#: By the ID of each drive, the GB allocated on it, and whether it is dedicated.
_Claim = dict[str, tuple[int, bool]]

_ASK_HOST = "Run the audit with --heal when the host can report the server's files."
_SPREAD = "Migrate the server, which puts its disks on different drives."
_ONTO_DRIVES = (
    "Migrate the server, or start it with [diskanti] move_disks_on_start = onto-drives."
)
_WRONG_CLASS = (
    "Correct [diskanti] drive_classes if the drive's class is wrong. Otherwise migrate "
    "the server; `nova-diskanti consolidate --repair` plans the fewest moves."
)
_NOT_DEDICATED = (
    "Migrate the server, or migrate the others off its drive and then run the audit "
    "with --heal."
)


def check(view: View) -> Iterator[Finding]:
    for server in view.consumers.servers.values():
        on_drives = server.node and view.nodes[server.node].tree.drives
        if on_drives and server.launched and not server.busy:
            yield from _Check(view, server).findings()


class _Check:
    """Checks one server that has no task running, on a node that has drives."""

    def __init__(self, view: View, server: Server) -> None:
        self._view, self._server = view, server
        self._node = view.nodes[server.node or ""]
        self._ids = dict(self._node.tree.drives)
        self._providers = {drive: provider for provider, drive in self._ids.items()}
        self._host = view.layouts.get(self._node.host)
        held = view.allocations.get(server.uuid, {}).get(self._node.uuid)
        #: None while the allocation on the node is missing, which is healed first.
        self._held = held if held and held.amounts else None
        self._claim: _Claim = {
            self._ids.get(provider, provider): (gb, provider in held.dedicated)
            for held in filter(None, [self._held])
            for provider, gb in held.gb_by_drive.items()
        }
        self._recover = f"`nova-diskanti recover {shlex.quote(self._node.host)}`"
        self._found = functools.partial(
            Finding, host=server.host, server=server.uuid, consumer=server.uuid
        )

    def findings(self) -> Iterator[Finding]:
        layout, held = self._server.layout, self._held
        if layout and held and held.gb_by_drive:
            # A root that is sized by its image may have claimed more than min_disk.
            claimed = layout.as_claimed(held.gb_by_drive, held.dedicated)
            layout = max(layout, claimed, key=lambda one: one.sizes)
        if layout is None:
            detail = "its flavor's diskanti: extra specs are invalid"
            advice = "Resize the server to a flavor with valid extra specs."
            yield self._found(Kind.NOT_CHECKED, detail, advice)
        elif self._host:
            disks = self._host.disks.get(self._server.uuid, {})
            yield from self._against_files(layout, disks)
        elif held:
            yield from self._against_flavor(layout)

    def _against_flavor(self, layout: Layout) -> Iterator[Finding]:
        gb_by_drive = {drive: gb for drive, (gb, _) in self._claim.items()}
        dedicated = {drive for drive, (_, alone) in self._claim.items() if alone}
        classes = {self._ids[p]: name for p, name in self._node.tree.classes.items()}
        with contextlib.suppress(InvalidLayout):
            where = layout.assign(gb_by_drive, dedicated, classes)
            yield from self._on([(b, where[b.disks[0]]) for b in layout.bundles])
            return
        held, sizes = sorted(gb_by_drive.values()), sorted(layout.sizes)
        detail = f"its disks need drives for {sizes} GB; its allocations are {held}"
        if not held and not layout.needs_drives:
            advice = (
                "These servers have no drive allocation. Audit their hosts' files to "
                "learn whether they predate the driver or have lost their allocations."
            )
            yield self._found(Kind.OFF_DRIVES, detail, advice)
        elif len(held) < len(sizes) and sum(held) == sum(sizes):
            yield self._found(Kind.SHARED_DRIVE, detail, _SPREAD)
        else:
            kind = Kind.WRONG_CLAIM if held else Kind.MISSING_CLAIM
            yield self._found(kind, detail, _ASK_HOST)

    def _against_files(
        self, layout: Layout, disks: dict[str, Disk]
    ) -> Iterator[Finding]:
        absent = self._server.required_disks - disks.keys()
        if lost := absent | {name for name, d in disks.items() if not d.present}:
            yield from self._lost({name: disks.get(name) for name in lost})
            return
        places = [
            {disks[name].drive for name in bundle.disks if name in disks}
            for bundle in layout.bundles
        ]
        used = {disk.drive for disk in disks.values()}
        if used <= {None}:
            if disks:
                yield self._off_drives(layout)
            yield from self._on([])
        elif None in used or any(len(place) != 1 for place in places):
            advice = "Migrate the server, which puts its disks on drives as allocated."
            if any(map(self._is_unreadable, self._claim)):
                advice = f"A replacement has not ended. Run {self._recover} again."
            yield self._found(Kind.SCATTERED_DISKS, self._locations(disks), advice)
        else:
            where = [str(drive) for (drive,) in places]
            if len(set(where)) < len(where):
                yield self._found(Kind.SHARED_DRIVE, self._locations(disks), _SPREAD)
            yield from self._on(list(zip(layout.bundles, where, strict=True)))

    def _lost(self, disks: Mapping[str, Disk | None]) -> Iterator[Finding]:
        waiting = {
            name: disk
            for name, disk in disks.items()
            if (drive := disk and self._drives.get(disk.drive or ""))
            and drive.reason == Reason.HANGING
        }
        if waiting:
            detail = f"no answer for {self._locations(waiting)}"
            advice = (
                f"Wait for the drive to answer. If it is lost, run {self._recover}."
            )
            yield self._found(Kind.NOT_CHECKED, detail, advice)
        if lost := {name: disk for name, disk in disks.items() if name not in waiting}:
            detail = f"no file for {self._locations(lost)}"
            advice = (
                "Mount the drive again, or restore the file, and hard reboot the "
                f"server. If the disk is lost for good, {self._recover} shows how it "
                "would be replaced, and keeps the server's other disks."
            )
            yield self._found(Kind.MISSING_DISK, detail, advice)

    def _off_drives(self, layout: Layout) -> Finding:
        bundles = layout.bundles
        if len(bundles) > 1:
            kind, asks = Kind.SHARED_DRIVE, "spreads disks"
        elif any(one.dedicated for one in bundles):
            kind, asks = Kind.NOT_DEDICATED, "dedicates a drive to its disks"
        elif name := next((one.drive_class for one in bundles), None):
            kind, asks = Kind.WRONG_CLASS, f"asks class {name} for its disks"
        else:
            advice = (
                "These servers have their disks in the instance folder, as under "
                "Nova's own driver. A migration puts them on drives, and so does "
                "a start with [diskanti] move_disks_on_start = onto-drives."
            )
            return self._found(Kind.OFF_DRIVES, "no disk is on a drive", advice)
        detail = f"its flavor {asks}, but all are in the instance folder"
        return self._found(kind, detail, _ONTO_DRIVES)

    def _on(self, placed: list[tuple[Bundle, str]]) -> Iterator[Finding]:
        """Check each bundle on its drive, and then the allocations."""
        taken: Counter[str] = Counter()
        dedicated = {}
        for bundle, drive in placed:
            taken[drive] += bundle.gb
            if drive in self._providers:
                yield from self._class(bundle, drive)
                if bundle.dedicated:
                    dedicated[drive] = bundle
        right: _Claim = {drive: (gb, False) for drive, gb in taken.items()}
        related: frozenset[str] = frozenset()
        for drive, bundle in dedicated.items():
            others = self._others_on(drive)
            related |= others
            if why := self._why_not_dedicated(drive, taken[drive], others):
                detail = f"{bundle.disks[0]} is to have drive {self._name(drive)} to "
                yield self._found(
                    Kind.NOT_DEDICATED,
                    f"{detail}itself, but {why}",
                    _NOT_DEDICATED,
                    drive=drive,
                    related=others,
                )
                if self._is_dedicated(drive):
                    right[drive] = self._claim[drive]
            else:
                size = self._node.tree.size_gb[self._providers[drive]]
                fits = size >= taken[drive]
                right[drive] = (size, True) if fits else self._claim[drive]
        if self._held and self._claim != right:
            yield self._wrong_claim(right, related)

    def _class(self, bundle: Bundle, drive: str) -> Iterator[Finding]:
        wanted = bundle.drive_class
        if wanted and wanted != (found := self._drives[drive].drive_class):
            detail = (
                f"{bundle.disks[0]} needs class {wanted}, but its drive "
                f"{self._name(drive)} has {f'class {found}' if found else 'no class'}"
            )
            yield self._found(Kind.WRONG_CLASS, detail, _WRONG_CLASS, drive=drive)

    def _others_on(self, drive: str) -> frozenset[str]:
        """Return the other consumers that have an allocation or a disk on a drive."""
        view, uuid, node = self._view, self._server.uuid, self._node
        others = {
            consumer
            for consumer in node.tree.allocations
            if (held := view.allocations.get(consumer, {}).get(node.uuid))
            and self._providers[drive] in held.gb_by_drive
            and not (
                (m := view.consumers.migrations.get(consumer)) and m.server == uuid
            )
        }
        for other, disks in self._host.disks.items() if self._host else ():
            server = view.consumers.servers.get(other)
            here = server and server.node == node.uuid
            if here and any(disk.drive == drive for disk in disks.values()):
                others.add(other)
        return frozenset(others - {uuid})

    def _why_not_dedicated(self, drive: str, gb: int, others: frozenset[str]) -> str:
        tree, provider = self._node.tree, self._providers[drive]
        if others:
            return f"shares it with {some(sorted(others))}"
        if provider not in tree.capacity.dedicated:
            return "its host's driver is too old to dedicate it"
        if tree.size_gb[provider] < gb and not self._is_dedicated(drive):
            return f"its capacity is only {tree.size_gb[provider]} GB"
        return ""

    def _wrong_claim(self, right: _Claim, related: frozenset[str]) -> Finding:
        claim, remedy = self._claim, None
        kind = Kind.WRONG_CLAIM if claim else Kind.MISSING_CLAIM
        detail = f"its disks take {self._sizes(right)}; it is allocated "
        detail += self._sizes(claim)
        if not self._host:
            advice = _ASK_HOST
        elif right.keys() - self._providers.keys():
            advice = "A drive has no resource provider. List it in [diskanti] drives."
        elif claim.keys() - right.keys() and any(
            map(self._is_unreadable, right.keys() - claim.keys())
        ):
            # A replacement changes the allocation first, and then the links.
            advice = f"A replacement has not ended. Run {self._recover} again."
        else:
            by_provider = {self._providers[drive]: one for drive, one in right.items()}
            advice, remedy = (
                HEAL,
                SetDriveAllocations(
                    self._node.uuid,
                    tuple(sorted((p, gb) for p, (gb, _) in by_provider.items())),
                    frozenset(p for p, (_, alone) in by_provider.items() if alone),
                ),
            )
        return self._found(kind, detail, advice, remedy=remedy, related=related)

    @functools.cached_property
    def _drives(self) -> dict[str, DriveState]:
        return self._view.drives(self._node)

    def _is_dedicated(self, drive: str) -> bool:
        return drive in self._claim and self._claim[drive][1]

    def _is_unreadable(self, drive: str) -> bool:
        return drive in self._drives and self._drives[drive].is_unreadable

    def _name(self, drive: str) -> str:
        return self._drives[drive].name if drive in self._drives else drive

    def _locations(self, disks: Mapping[str, Disk | None]) -> str:
        return ", ".join(
            f"{name} on drive {self._name(disk.drive)}"
            if disk and disk.drive
            else f"{name} in the instance folder"
            for name, disk in sorted(disks.items())
        )

    def _sizes(self, claim: _Claim) -> str:
        sizes = (
            f"{gb} GB of {'dedicated ' * alone}drive {self._name(drive)}"
            for drive, (gb, alone) in sorted(claim.items())
        )
        return ", ".join(sizes) or "no drive"
