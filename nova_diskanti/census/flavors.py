"""A snapshot's flavors: those on offer, and the other sizes that servers have."""

import dataclasses
import fnmatch
from collections.abc import Collection, Mapping, Sequence

from nova_diskanti.census import needs
from nova_diskanti.census.naming import Names
from nova_diskanti.census.records import Spec
from nova_diskanti.cloud import disks, metadata, providers
from nova_diskanti.files.snapshot import NO_SIZE
from nova_diskanti.model import Flavor


class Flavors:
    """Servers share a flavor of the problem only if size and hosts are the same.

    ``spread`` gives patterns of names, each with a number of ephemeral disks.
    """

    def __init__(
        self,
        offered: Mapping[Spec, str],
        offers: Collection[needs.Offer],
        spread: Sequence[tuple[str, int]],
        pinning: bool,
    ) -> None:
        self.named: dict[str, Flavor] = {}
        #: The flavors that each kind of node takes.
        self.taken: dict[needs.Offer, set[str]] = {offer: set() for offer in offers}
        self.notes: dict[str, None] = {}
        self._spread = spread
        self._names = Names()
        self._names.take(NO_SIZE.name)
        self._usable: dict[Spec, Spec] = {}
        self._by_spec: dict[tuple[Spec, str], str] = {}
        self._by_effect: dict[tuple[str, str, tuple[bool, ...]], str] = {}
        self._offered = {spec.name: spec for spec in offered}
        self._ids = {spec.name: flavorid for spec, flavorid in offered.items()}
        for spec in sorted(offered, key=lambda spec: spec.name):
            amounts = needs.amounts(spec, pinning=pinning)
            self._name(spec, providers.as_flavor(amounts, self.layout(spec).sizes), [])

    def layout(self, spec: Spec, on_volume: bool = False) -> disks.Layout:
        return needs.layout(self._read(spec), on_volume=on_volume)

    def name(self, spec: Spec, size: Flavor, on_volume: bool) -> str:
        """Return the flavor of a server that has this size."""
        tags = ["on a volume"] * on_volume
        if spec.name not in self._offered:
            tags.append("deleted")
        elif spec != self._offered[spec.name]:
            tags.append("older")
        return self._name(spec, size, tags or ["as claimed"])

    def _name(self, spec: Spec, size: Flavor, tags: list[str]) -> str:
        if (spec, size.name) not in self._by_spec:
            flavorid, usable = self._ids.get(spec.name, ""), self._read(spec)
            takes = tuple(offer.takes(usable, flavorid, size) for offer in self.taken)
            effect = spec.name, size.name, takes
            if effect not in self._by_effect:
                wanted = f"{spec.name} ({', '.join(tags)})" if tags else spec.name
                self._by_effect[effect] = name = self._names.take(wanted)
                self.named[name] = dataclasses.replace(size, name=name)
                for names, taken in zip(self.taken.values(), takes, strict=True):
                    if taken:
                        names.add(name)
            self._by_spec[spec, size.name] = self._by_effect[effect]
        return self._by_spec[spec, size.name]

    def _read(self, spec: Spec) -> Spec:
        """Return a flavor with a disk policy that can be read, and is as assumed."""
        if spec not in self._usable:
            usable = spec
            try:
                needs.layout(spec)
            except disks.InvalidLayout as error:
                self.notes[f"Taken to have no disk policy: {error}."] = None
                usable = needs.with_policy(spec)
            if "policy" not in metadata.settings(usable.extra_specs):
                for pattern, parts in self._spread:
                    if fnmatch.fnmatchcase(spec.name, pattern):
                        ours = {"policy": "spread", "ephemeral_disks": str(parts)}
                        usable = needs.with_policy(spec, **ours)
            self._usable[spec] = usable
        return self._usable[spec]
