"""Which local disks an instance has, and which of them share a drive.

Placement records how many GB an instance holds on each drive, not which disk is
where. The scheduler and the compute service both derive that here, so they agree.
"""

import contextlib
import enum
import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from oslo_utils import strutils, units

from nova_diskanti.cloud import drives, metadata
from nova_diskanti.exception import DiskantiError
from nova_diskanti.model.spread import Disk, match

ROOT = "disk"
SWAP = "disk.swap"
MAX_EPHEMERAL_DISKS = 64
#: The extra specs that are read here, without their ``diskanti:``.
EXTRA_SPECS = (
    "policy",
    "ephemeral_disks",
    "root_class",
    "root_dedicated",
    "ephemeral_class",
    "ephemeral_dedicated",
)
#: In place of a class, for a disk that may be on a drive of any.
ANY_CLASS = "any"


class InvalidLayout(DiskantiError):
    """An instance's disks cannot be laid out as its flavor or allocation says."""


class DiskPolicy(enum.StrEnum):
    NONE = "none"
    SPREAD = "spread"
    SPREAD_EPHEMERAL = "spread-ephemeral"


@dataclass(frozen=True)
class Bundle:
    """Disks, by the names of their files, that go on one drive together."""

    disks: tuple[str, ...]
    gb: int
    drive_class: str | None = None
    dedicated: bool = False


@dataclass(frozen=True)
class Layout:
    """An instance's bundles. No two may share a drive."""

    policy: DiskPolicy
    bundles: tuple[Bundle, ...]
    #: Whether the root, which is in the first bundle, is as large as its image.
    root_from_image: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(bundle.gb for bundle in self.bundles)

    @property
    def needs(self) -> tuple[Disk, ...]:
        """What each bundle needs of its drive."""
        return tuple(Disk(b.gb, b.drive_class, b.dedicated) for b in self.bundles)

    @property
    def needs_drives(self) -> bool:
        """Whether the flavor needs a host that reports its drives."""
        spread = self.policy is not DiskPolicy.NONE and bool(self.bundles)
        return spread or self.selects_drives

    @property
    def selects_drives(self) -> bool:
        """Whether any disk has a class, or needs a drive to itself."""
        return any(b.drive_class or b.dedicated for b in self.bundles)

    def as_claimed(
        self, gb_by_drive: Mapping[str, int], dedicated: Collection[str] = ()
    ) -> Self:
        """Give a root that the flavor does not size the GB that were claimed for it.

        The scheduler knew more of the image than the instance's record keeps.
        """
        if not self.root_from_image or (dedicated and self.bundles[0].dedicated):
            return self
        shared = (gb for drive, gb in gb_by_drive.items() if drive not in dedicated)
        others = (b.gb for b in self.bundles[1:] if not (dedicated and b.dedicated))
        rest = Counter(shared) - Counter(others)
        if rest.total() != 1:
            return self
        root = replace(self.bundles[0], gb=next(iter(rest)))
        return replace(self, bundles=(root, *self.bundles[1:]))

    def assign(
        self,
        gb_by_drive: Mapping[str, int],
        dedicated: Collection[str] = (),
        classes: Mapping[str, str | None] | None = None,
    ) -> dict[str, str]:
        """Return each disk's drive, given the GB held on each drive of one host.

        The drives in ``dedicated`` are held whole. Bundles that need the same are
        interchangeable, so sorting settles every tie. Where the allocation does not
        meet the flavor's classes, as after a drive was given another, the sizes alone
        decide: a guest must still start, and the audit reports it.
        """
        claimed = self.as_claimed(gb_by_drive, dedicated).bundles
        bundles = sorted(claimed, key=lambda bundle: bundle.gb)
        held = sorted(gb_by_drive, key=lambda drive: (gb_by_drive[drive], drive))

        def has_size(bundle: Bundle, drive: str) -> bool:
            gb = gb_by_drive[drive]
            return bundle.gb <= gb if drive in dedicated else bundle.gb == gb

        def has_dedication(bundle: Bundle, drive: str) -> bool:
            return not dedicated or bundle.dedicated == (drive in dedicated)

        def has_class(bundle: Bundle, drive: str) -> bool:
            return bundle.drive_class in (None, (classes or {}).get(drive))

        rules = [has_size, has_dedication, has_class]
        while rules and len(held) == len(bundles):
            options = [
                [k for k, drive in enumerate(held) if all(r(one, drive) for r in rules)]
                for one in bundles
            ]
            if (chosen := match(options)) is not None:
                pairs = zip(bundles, chosen, strict=True)
                return {disk: held[k] for bundle, k in pairs for disk in bundle.disks}
            rules.pop()
        raise InvalidLayout(
            f"the disks need drives for {sorted(self.sizes)} GB, but the "
            f"allocation holds {sorted(gb_by_drive.values())} GB"
        )


def layout(
    flavor: Any,
    mappings: Iterable[Any] = (),
    *,
    is_bfv: bool = False,
    current_flavor: Any = None,
    image: Any = None,
) -> Layout:
    """Return the layout for a Nova flavor and an instance's block device mappings.

    In a resize, ``flavor`` is the new one. Root and swap follow it, while mapped
    ephemeral disks keep their size, as they do in Nova. ``current_flavor`` is what
    the instance has now, if it exists. ``image`` is Nova's ImageMeta, which sizes
    the root where the flavor's ``root_gb`` is 0.
    """
    mappings = list(mappings)
    policy = _policy(flavor)
    ephemeral = ephemeral_disks(flavor, mappings)
    if current_flavor is not None:
        _require_same_split(flavor, current_flavor, mappings)

    system = {} if is_bfv else {ROOT: flavor.root_gb or _image_gb(image)}
    if flavor.swap:
        system[SWAP] = math.ceil(flavor.swap / 1024)

    apart = [{name: gb} for name, gb in ephemeral.items()]
    if policy is DiskPolicy.NONE or not apart:
        groups = [system | ephemeral]
    elif policy is DiskPolicy.SPREAD and not is_bfv:
        groups = [system, *apart]
    else:
        groups = [system | apart[0], *apart[1:]]
    kinds = _kinds(flavor, "ephemeral", list(ephemeral))
    kinds |= _kinds(flavor, "root", [] if is_bfv else [ROOT])
    bundles = tuple(_bundle(flavor, sizes, kinds) for sizes in groups if sizes)
    return Layout(policy, bundles, not is_bfv and not flavor.root_gb)


def ephemeral_disks(flavor: Any, mappings: Iterable[Any]) -> dict[str, int]:
    """Return the GB of each ephemeral disk, by file name.

    Nova's API maps the flavor's whole ephemeral space as one disk unless the user
    divides it, so a sole mapping is what ``diskanti:ephemeral_disks`` splits.
    """
    parts = _parts(flavor)
    whole = flavor.ephemeral_gb or 0
    sizes = [
        max(mapping.get("volume_size", None) or whole, 1)
        for mapping in mappings
        if mapping.get("source_type", None) == "blank"
        and mapping.get("destination_type", None) == "local"
        and mapping.get("guest_format", None) != "swap"
    ]
    if not sizes and whole:
        if parts == 1:
            return {"disk.local": whole}
        sizes = [whole]
    if len(sizes) == 1:
        sizes = _split(sizes[0], parts)
    return {f"disk.eph{index}": gb for index, gb in enumerate(sizes)}


def _require_same_split(flavor: Any, current: Any, mappings: Sequence[Any]) -> None:
    """Refuse a resize that would change the number of an instance's ephemeral disks.

    The driver saves a flavor's split as mappings, like a user's. So those count as
    the flavor's if they are exactly what it makes of their sum.
    """
    present = list(ephemeral_disks(current, mappings).values())
    wanted = len(ephemeral_disks(flavor, mappings))
    is_flavors = sorted(present) == sorted(_split(sum(present), _parts(current)))
    if is_flavors and metadata.settings(flavor.extra_specs).get("ephemeral_disks"):
        wanted = wanted and len(_split(sum(present), _parts(flavor)))
    if present and wanted and wanted != len(present):
        raise InvalidLayout(
            f"a resize cannot change the number of ephemeral disks: the instance has "
            f"{len(present)} and flavor {flavor.name} gives {wanted}; choose one with "
            f"diskanti:ephemeral_disks={len(present)}"
        )


def _split(gb: int, parts: int) -> list[int]:
    parts = min(parts, gb)
    return [gb // parts + (index < gb % parts) for index in range(parts)]


#: A disk's drive class, and whether it is dedicated.
_Kind = tuple[str | None, bool]


def _bundle(
    flavor: Any, sizes: Mapping[str, int], kinds: Mapping[str, _Kind]
) -> Bundle:
    own = [kinds[disk] for disk in sizes if disk != SWAP]
    classes = sorted({name for name, _ in own if name})
    dedicated = any(alone for _, alone in own)
    if len(classes) > 1 or (dedicated and len(own) > 1):
        asked = "a dedicated disk" if dedicated else f"classes {' and '.join(classes)}"
        raise InvalidLayout(
            f"flavor {flavor.name} asks for {asked}, but puts {', '.join(sizes)} on "
            "one drive; set diskanti:policy=spread"
        )
    return Bundle(
        tuple(sizes), sum(sizes.values()), min(classes, default=None), dedicated
    )


def _kinds(flavor: Any, role: str, disks: Sequence[str]) -> dict[str, _Kind]:
    classes = _each(flavor, f"{role}_class", len(disks), ANY_CLASS)
    if wrong := [name for name in classes if not drives.is_class(name)]:
        raise InvalidLayout(
            f"flavor {flavor.name} has {wrong[0]!r} in diskanti:{role}_class; a class "
            "has up to 64 letters, digits and underscores"
        )
    words = _each(flavor, f"{role}_dedicated", len(disks), "false")
    try:
        dedicated = [strutils.bool_from_string(word, strict=True) for word in words]
    except ValueError:
        raise InvalidLayout(
            f"flavor {flavor.name} has diskanti:{role}_dedicated={','.join(words)!r}; "
            "it must be true or false"
        ) from None
    return {
        disk: (None if name == ANY_CLASS else name, alone)
        for disk, name, alone in zip(disks, classes, dedicated, strict=True)
    }


def _each(flavor: Any, key: str, count: int, default: str) -> list[str]:
    """Read an extra spec that has one value for all disks, or a list of one each."""
    text = metadata.settings(flavor.extra_specs).get(key) or default
    values = [value.strip() for value in text.split(",")]
    if len(values) == 1 or not count:
        return values * count
    if len(values) != count:
        raise InvalidLayout(
            f"flavor {flavor.name} lists {len(values)} values in diskanti:{key}, but "
            f"the instance has {count} such disks; give one value, or one for each"
        )
    return values


def _image_gb(image: Any) -> int:
    """Return at least 1, as Placement has no empty allocations."""
    known = {
        name: getattr(image, name) or 0
        for name in ("min_disk", "size", "virtual_size")
        if image is not None and name in image
    }
    largest = max(known.get("size", 0), known.get("virtual_size", 0))
    return max(1, known.get("min_disk", 0), math.ceil(largest / units.Gi))


def _policy(flavor: Any) -> DiskPolicy:
    value = metadata.settings(flavor.extra_specs).get("policy") or "none"
    try:
        return DiskPolicy(value)
    except ValueError:
        raise InvalidLayout(
            f"flavor {flavor.name} has diskanti:policy={value!r}; "
            f"it must be one of {', '.join(DiskPolicy)}"
        ) from None


def _parts(flavor: Any) -> int:
    value = metadata.settings(flavor.extra_specs).get("ephemeral_disks") or "1"
    # Read as nova-api's validator reads it, so that what passed there passes here.
    with contextlib.suppress(ValueError):
        if 1 <= int(value) <= MAX_EPHEMERAL_DISKS:
            return int(value)
    raise InvalidLayout(
        f"flavor {flavor.name} has diskanti:ephemeral_disks={value!r}; "
        f"it must be a whole number from 1 to {MAX_EPHEMERAL_DISKS}"
    )
