"""Drives of a server's own host for its new disks."""

import copy
from collections.abc import Collection, Mapping

from nova_diskanti.cloud.replacements import DiskState, by_bundle
from nova_diskanti.collector.problem import free_drives
from nova_diskanti.collector.records import Server, Tree
from nova_diskanti.model.spread import Disk, choose_drives


class FreeDrives:
    """A host's drives, less what has been planned for them. ``usable`` are IDs."""

    def __init__(self, tree: Tree, usable: Collection[str]) -> None:
        self._tree = copy.deepcopy(tree)
        self._providers = {drive.id: drive.uuid for drive in tree.drives}
        self._open = [
            drive.id
            for drive in tree.drives
            if drive.id in usable and tree.capacity.gb_by_drive[drive.uuid]
        ]

    def take(
        self, server: Server, disks: Mapping[str, DiskState], new: Collection[str]
    ) -> dict[str, str] | None:
        """Return the ID of a drive for each ``new`` disk, or None if they do not fit.

        A disk joins those of its bundle that survive, and keeps apart from the rest.
        """
        own = self._tree.allocations[server.uuid]
        layout = server.disks.as_claimed(own.gb_by_drive, own.dedicated)
        kept = {name: disk.drive for name, disk in disks.items() if name not in new}
        found: dict[str, str] = {}
        needs: dict[tuple[str, ...], Disk] = {}
        for need, members in by_bundle(layout, disks):
            names = tuple(name for name in members if name in new)
            beside = {kept[name] for name in members if name in kept}
            if names and beside:
                drive = beside.pop()
                if beside or drive is None or drive not in self._open:
                    return None
                found |= dict.fromkeys(names, drive)
            elif names:
                needs[names] = need
        others = [drive for drive in self._open if drive not in kept.values()]
        # An earlier run may have made the server's own allocation on a new drive.
        left = free_drives(self._tree, self._tree.allocations.keys() - {server.uuid})
        free = [left[self._providers[drive]] for drive in others]
        if (chosen := choose_drives([*needs.values()], free)) is None:
            return None
        taken = {
            others[k]: need for k, need in zip(chosen, needs.values(), strict=True)
        }
        for names, drive in zip(needs, taken, strict=True):
            found |= dict.fromkeys(names, drive)
        self._count(server.uuid, taken)
        return found

    def _count(self, server: str, taken: Mapping[str, Disk]) -> None:
        own = self._tree.allocations[server]
        for drive, disk in taken.items():
            own.gb_by_drive[self._providers[drive]] = disk.gb
            if disk.dedicated:
                own.dedicated.add(self._providers[drive])
