"""A snapshot's flavors: those that can be booted, and the other sizes of servers."""

import dataclasses
import fnmatch
from collections.abc import Hashable, Mapping, Sequence

from nova_diskanti.cloud import disks, metadata
from nova_diskanti.collector import eligibility, flavor_resources, problem
from nova_diskanti.collector.records import Node, NovaFlavor
from nova_diskanti.files.snapshot import NO_SIZE
from nova_diskanti.model import Flavor
from nova_diskanti.snapshot.naming import Names


class Flavors:
    """Servers share a flavor of the problem only if size and hosts are the same.

    ``spread`` gives patterns of names, each with a number of ephemeral disks.
    """

    def __init__(
        self,
        offered: Sequence[NovaFlavor],
        nodes: Mapping[str, Node],
        has_drives: Mapping[str, bool],
        spread: Sequence[tuple[str, int]],
        pinning: bool,
    ) -> None:
        self.named: dict[str, Flavor] = {}
        self.notes: dict[str, None] = {}
        self._keys = {n: (eligibility.key(nodes[n]), has_drives[n]) for n in nodes}
        #: One node for each key, so that a large cloud costs little more than a small.
        self._samples = {key: nodes[name] for name, key in self._keys.items()}
        self._taken: dict[Hashable, set[str]] = {key: set() for key in self._samples}
        self._spread = spread
        self._names = Names()
        self._names.take(NO_SIZE.name)
        self._usable: dict[NovaFlavor, NovaFlavor] = {}
        self._by_size: dict[tuple[NovaFlavor, str], str] = {}
        self._by_effect: dict[tuple[str, str, tuple[bool, ...]], str] = {}
        self._offered = {flavor.name: flavor for flavor in offered}
        for _, flavor in sorted(self._offered.items()):
            amounts = flavor_resources.amounts(flavor, pinning=pinning)
            self._name(flavor, problem.flavor(amounts, self.layout(flavor).needs), [])

    def layout(self, flavor: NovaFlavor, volume_backed: bool = False) -> disks.Layout:
        return flavor_resources.layout(self._read(flavor), volume_backed=volume_backed)

    def taken_by(self, host: str) -> set[str]:
        return self._taken[self._keys[host]]

    def name(self, flavor: NovaFlavor, size: Flavor, volume_backed: bool) -> str:
        """Return the name in the problem of a server's flavor and size."""
        tags = ["on a volume"] * volume_backed
        if flavor.name not in self._offered:
            tags.append("deleted")
        elif flavor != self._offered[flavor.name]:
            tags.append("older")
        return self._name(flavor, size, tags or ["as claimed"])

    def _name(self, flavor: NovaFlavor, size: Flavor, tags: list[str]) -> str:
        if (flavor, size.name) not in self._by_size:
            takes = self._takes(flavor, size)
            effect = flavor.name, size.name, takes
            if effect not in self._by_effect:
                wanted = f"{flavor.name} ({', '.join(tags)})" if tags else flavor.name
                self._by_effect[effect] = name = self._names.take(wanted)
                self.named[name] = dataclasses.replace(size, name=name)
                for names, taken in zip(self._taken.values(), takes, strict=True):
                    if taken:
                        names.add(name)
            self._by_size[flavor, size.name] = self._by_effect[effect]
        return self._by_size[flavor, size.name]

    def _takes(self, flavor: NovaFlavor, size: Flavor) -> tuple[bool, ...]:
        flavorid = self._offered.get(flavor.name, flavor).flavorid
        flavor = dataclasses.replace(self._read(flavor), flavorid=flavorid)
        amounts = problem.amounts(size)
        # Several disks need no rule: a host with no drives is given only one.
        needs = len(size.disks_gb) == 1 and flavor_resources.layout(flavor).needs_drives
        return tuple(
            eligibility.passes_extra_specs(node, flavor, amounts)
            and not eligibility.refusal(
                node, flavor, needs_drives=needs, has_drives=drives, amounts=amounts
            )
            for (_, drives), node in self._samples.items()
        )

    def _read(self, flavor: NovaFlavor) -> NovaFlavor:
        """Return a flavor with a disk policy that is valid, and is as assumed."""
        if flavor not in self._usable:
            ours = metadata.settings(flavor.extra_specs)
            assumed = {}
            for pattern, parts in self._spread:
                if fnmatch.fnmatchcase(flavor.name, pattern):
                    assumed = {"policy": "spread", "ephemeral_disks": str(parts)}
            usable = flavor
            if assumed and "policy" not in ours:
                usable = _with_specs(flavor, ours | assumed)
            try:
                flavor_resources.layout(usable)
            except disks.InvalidLayout as error:
                self.notes[f"Taken to have no disk policy: {error}."] = None
                usable = _with_specs(flavor, assumed)
            self._usable[flavor] = usable
        return self._usable[flavor]


def _with_specs(flavor: NovaFlavor, ours: Mapping[str, str]) -> NovaFlavor:
    """Return a flavor with these ``diskanti:`` extra specs in place of its own."""
    kept = [(k, v) for k, v in flavor.specs if not metadata.settings({k: v})]
    added = [(f"diskanti:{key}", value) for key, value in ours.items()]
    return dataclasses.replace(flavor, specs=tuple(sorted(kept + added)))
