"""Comparing each server's drive allocations with the files on its host."""

import functools
from collections import Counter
from collections.abc import Iterator, Mapping

from nova_diskanti.audit.findings import HEAL, Finding, Kind, SetDriveAllocations
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.disks import Layout
from nova_diskanti.cloud.layouts import Disk, Leftover
from nova_diskanti.collector.records import Server

_ASK_HOST = "Run the audit with --heal when the host can report the server's files."
_SPREAD = "Migrate the server, which puts its disks on different drives."

_LOST = (
    "Mount the drive again, or restore the file, and hard reboot the server. If the "
    'disk is lost for good, see "Replace a lost disk" in the manual, which keeps the '
    "server's other disks."
)
_ONTO_DRIVES = (
    "Migrate the server, or start it with [diskanti] move_disks_on_start = onto-drives."
)


def check(view: View) -> Iterator[Finding]:
    for server in view.consumers.servers.values():
        on_drives = server.node and view.nodes[server.node].tree.drives
        if on_drives and server.launched and not server.busy:
            yield from _Check(view, server).findings()
    yield from _orphans(view)


class _Check:
    """Checks one server that has no task running, on a node that has drives."""

    def __init__(self, view: View, server: Server) -> None:
        self._server = server
        self._node = server.node or ""
        self._ids = dict(view.nodes[self._node].tree.drives)
        self._host = view.layouts.get(server.host or "")
        claim = view.allocations.get(server.uuid, {}).get(self._node)
        #: None while the allocation on the node is missing, which is healed first.
        self._gb_by_drive = dict(claim.gb_by_drive) if claim and claim.amounts else None
        self._found = functools.partial(
            Finding, host=server.host, server=server.uuid, consumer=server.uuid
        )

    def findings(self) -> Iterator[Finding]:
        layout = self._server.layout
        if layout and self._gb_by_drive:
            # A root that is sized by its image may have claimed more than min_disk.
            claimed = layout.as_claimed(self._gb_by_drive)
            layout = max(layout, claimed, key=lambda one: one.sizes)
        if layout is None:
            detail = "its flavor's diskanti: extra specs are invalid"
            advice = "Resize the server to a flavor with valid extra specs."
            yield self._found(Kind.NOT_CHECKED, detail, advice)
        elif self._host:
            disks = self._host.disks.get(self._server.uuid, {})
            yield from self._against_files(layout, disks)
        elif self._gb_by_drive is not None:
            yield from self._against_flavor(layout, self._gb_by_drive)

    def _against_flavor(
        self, layout: Layout, gb_by_drive: dict[str, int]
    ) -> Iterator[Finding]:
        held, sizes = sorted(gb_by_drive.values()), sorted(layout.sizes)
        detail = f"its disks need drives for {sizes} GB; its allocations are {held}"
        if held == sizes:
            return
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
            detail = f"no file for {_locations({n: disks.get(n) for n in lost})}"
            yield self._found(Kind.MISSING_DISK, detail, _LOST)
            return
        places = [
            {disks[name].drive for name in bundle.disks if name in disks}
            for bundle in layout.bundles
        ]
        used = {disk.drive for disk in disks.values()}
        if used <= {None}:
            if disks and len(places) > 1:
                detail = "its flavor spreads disks, but all are in the instance folder"
                yield self._found(Kind.SHARED_DRIVE, detail, _ONTO_DRIVES)
            elif disks:
                advice = (
                    "These servers have their disks in the instance folder, as under "
                    "Nova's own driver. A migration puts them on drives, and so does "
                    "a start with [diskanti] move_disks_on_start = onto-drives."
                )
                yield self._found(Kind.OFF_DRIVES, "no disk is on a drive", advice)
            yield from self._compare({})
        elif None in used or any(len(place) != 1 for place in places):
            advice = "Migrate the server, which puts its disks on drives as allocated."
            yield self._found(Kind.SCATTERED_DISKS, _locations(disks), advice)
        else:
            taken: Counter[str] = Counter()
            for bundle, (drive,) in zip(layout.bundles, places, strict=True):
                taken[str(drive)] += bundle.gb
            if len(taken) < len(places):
                yield self._found(Kind.SHARED_DRIVE, _locations(disks), _SPREAD)
            yield from self._compare(taken)

    def _compare(self, taken: Mapping[str, int]) -> Iterator[Finding]:
        """Compare the drive allocations with the GB that the disks take, by drive."""
        if self._gb_by_drive is None:
            return
        claimed = {self._ids.get(p, p): gb for p, gb in self._gb_by_drive.items()}
        if claimed == taken:
            return
        kind = Kind.WRONG_CLAIM if claimed else Kind.MISSING_CLAIM
        detail = f"its disks take {_sizes(taken)}; it is allocated {_sizes(claimed)}"
        providers = {drive: provider for provider, drive in self._ids.items()}
        if taken.keys() <= providers.keys():
            right = sorted((providers[drive], gb) for drive, gb in taken.items())
            remedy = SetDriveAllocations(self._node, tuple(right))
            yield self._found(kind, detail, HEAL, remedy=remedy)
        else:
            advice = "A drive has no resource provider. List it in [diskanti] drives."
            yield self._found(kind, detail, advice)


def _orphans(view: View) -> Iterator[Finding]:
    servers = view.consumers.servers
    for host, layout in view.layouts.items():
        unowned = [
            Leftover(path, uuid)
            for uuid, path in layout.folders.items()
            if uuid not in servers or servers[uuid].host != host
        ]
        for one in (*layout.leftovers, *unowned):
            if not view.is_idle(one.server):
                continue
            advice = "No server uses this. Remove it, unless someone wants the data."
            if one.server in servers:
                advice = (
                    "Its server does not use this, but it may be the only good copy. "
                    "Remove it once you have seen that the server has its data."
                )
            yield Finding(Kind.ORPHANED_FILE, one.path, advice, host, one.server)


def _locations(disks: Mapping[str, Disk | None]) -> str:
    return ", ".join(
        f"{name} on drive {disk.drive}"
        if disk and disk.drive
        else f"{name} in the instance folder"
        for name, disk in sorted(disks.items())
    )


def _sizes(by_drive: Mapping[str, int]) -> str:
    sizes = (f"{gb} GB of drive {drive}" for drive, gb in sorted(by_drive.items()))
    return ", ".join(sizes) or "no drive"
