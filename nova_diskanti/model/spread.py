"""One instance's disks on the drives of one host."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

#: A disk with no class takes the first of these that fits, and any other class last.
_PLAINEST_FIRST = (None, "hdd", "ssd", "nvme")


class Disk(NamedTuple):
    """What a virtual disk needs of its drive."""

    gb: int
    drive_class: str | None = None
    dedicated: bool = False


class Drive(NamedTuple):
    """A drive as it is now. It is ``dedicated`` while it holds a dedicated disk."""

    free_gb: int
    drive_class: str | None = None
    in_use: bool = False
    dedicated: bool = False

    def takes(self, disk: Disk) -> bool:
        return (
            disk.gb <= self.free_gb
            and disk.drive_class in (None, self.drive_class)
            and not self.dedicated
            and not (disk.dedicated and self.in_use)
        )


def speed_rank(drive_class: str | None) -> int:
    """Return where a class comes in the order that a disk with no class tries."""
    known = _PLAINEST_FIRST
    return known.index(drive_class) if drive_class in known else len(known)


def choose_drives(
    disks: Sequence[Disk],
    drives: Sequence[Drive],
    wanted: Collection[str] = (),
    dedicated: Collection[Disk] = (),
) -> tuple[int, ...] | None:
    """Return a different drive for each disk, or None if there is no way.

    A shared disk avoids the empty drives that could take one of the ``dedicated``
    disks of other flavors. A disk with no class avoids the classes that are ``wanted``
    for other disks, and then the faster ones. Of the rest, a dedicated disk prefers
    the smallest drive, and any other the emptiest.
    """

    def preference(disk: Disk, drive: Drive) -> tuple[bool, bool, int, int]:
        name, free = drive.drive_class, drive.free_gb
        needed = not disk.dedicated and any(map(drive.takes, dedicated))
        size = free if disk.dedicated else -free
        return needed, name in wanted, speed_rank(name), size

    order = sorted(
        range(len(disks)),
        key=lambda k: (not disks[k].dedicated, not disks[k].drive_class, -disks[k].gb),
    )
    options = []
    for disk in map(disks.__getitem__, order):
        fitting = {
            d: preference(disk, x) for d, x in enumerate(drives) if x.takes(disk)
        }
        options.append(sorted(fitting, key=fitting.__getitem__))
    if (chosen := match(options)) is None:
        return None
    return tuple(drive for _, drive in sorted(zip(order, chosen, strict=True)))


def on_emptiest(sizes: Sequence[int], free: Sequence[int]) -> tuple[int, ...] | None:
    """As choose_drives(), by size alone. Driver plugins call this."""
    return choose_drives([*map(Disk, sizes)], [*map(Drive, free)])


def match(options: Sequence[Sequence[int]]) -> list[int] | None:
    """Return one entry of each list, all different, or None if there is no way.

    Each list in turn gets its first entry that is not taken. Where all are taken,
    earlier lists change theirs along the shortest augmenting path.
    """
    chosen: list[int] = []
    holder: dict[int, int] = {}
    for start in range(len(options)):
        reached_from: dict[int, int] = {}
        queue, end = [start], None
        for row in queue:
            new = [entry for entry in options[row] if entry not in reached_from]
            reached_from.update(dict.fromkeys(new, row))
            end = next((entry for entry in new if entry not in holder), None)
            if end is not None:
                break
            queue.extend(holder[entry] for entry in new)
        if end is None:
            return None
        chosen.append(-1)
        while end != -1:
            row = holder[end] = reached_from[end]
            chosen[row], end = end, chosen[row]
    return chosen
