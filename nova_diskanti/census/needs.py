"""What a flavor asks of a host, as far as its extra specs tell without Nova."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple, Self

from oslo_utils import strutils

from nova_diskanti.census import cpus
from nova_diskanti.census.records import Node, Server, Spec
from nova_diskanti.cloud import aggregates, disks, metadata
from nova_diskanti.cloud.trees import Claim, Tree
from nova_diskanti.model import Flavor

#: Servers with these cannot be live-migrated, or not without more being known.
_DEVICES = (
    "accel:device_profile",
    "hw:mem_encryption",
    "hw:tpm_version",
    "pci_passthrough:alias",
)
#: What Nova's filters count, and Placement may not.
_UNCOUNTED = (*_DEVICES, "hw:cpu_dedicated_mask", "hw:mem_page_size", "hw:numa_nodes")
_AGGREGATE_SCOPE = "aggregate_instance_extra_specs:"


def amounts(spec: Spec, *, pinning: bool) -> dict[str, int]:
    """Return what a new server claims. Without ``pinning``, no host has PCPU."""
    asked: Counter[str] = Counter()
    for resource, value in _scoped(spec, "resources"):
        if re.fullmatch(r"\s*[0-9]{1,10}\s*", value):
            asked[resource] += int(value)
    usual = Counter(MEMORY_MB=spec.memory_mb, DISK_GB=spec.root_gb + _data_gb(spec))
    if not asked.keys() & {"VCPU", "PCPU"}:
        usual.update(cpus.amounts(spec, pinning=pinning))
    usual["MEM_ENCRYPTION_CONTEXT"] = int(_has(spec, "hw:mem_encryption"))
    for label in spec.extra_specs.get("hw:pmem", "").split(","):
        if name := re.sub(r"[^0-9A-Za-z]+", "_", label.strip()).upper():
            usual[f"CUSTOM_PMEM_NAMESPACE_{name}"] += 1
    return {name: n for name, n in {**usual, **asked}.items() if n}


def layout(spec: Spec, *, on_volume: bool = False) -> disks.Layout:
    """Return the disks of a server whose user has not split them."""
    if spec.extra_specs.get("resources:DISK_GB") == "0":
        # Bare metal, whose flavor gives sizes only for people to read.
        return disks.Layout(disks.DiskPolicy.NONE, ())
    return disks.layout(spec, is_bfv=on_volume)


def with_policy(spec: Spec, **ours: str) -> Spec:
    """Return a flavor with these ``diskanti:`` extra specs in place of its own."""
    kept = [(k, v) for k, v in spec.specs if not metadata.settings({k: v})]
    added = [(f"diskanti:{key}", value) for key, value in ours.items()]
    return dataclasses.replace(spec, specs=tuple(sorted(kept + added)))


def on_volume(server: Server, claim: Claim | None) -> bool:
    """A server may name an image and still boot from a volume. Its claim tells."""
    spec = server.flavor
    rootless = claim is not None and claim.amounts["DISK_GB"] == _data_gb(spec)
    sized = spec.root_gb > 0 and "resources:DISK_GB" not in spec.extra_specs
    return not server.has_image or (rootless and sized)


def device(spec: Spec) -> str | None:
    """Return the extra spec, if any, that ties a server to its host's hardware."""
    return next((key for key in _DEVICES if _has(spec, key)), None)


def is_uncounted(spec: Spec) -> bool:
    return any(_has(spec, key) for key in _UNCOUNTED)


class Offer(NamedTuple):
    """All that decides which flavors a node takes. Many nodes share one."""

    terms: aggregates.Terms
    metadata: frozenset[tuple[str, str]]
    traits: frozenset[str]
    root_traits: frozenset[str]
    #: The vCPUs and the RAM of a server that would fit only by overcommit.
    too_large: tuple[range, range]
    has_drives: bool
    has_pcpu: bool

    @classmethod
    def of(cls, node: Node, tree: Tree, has_drives: bool) -> Self:
        usable = tree.capacity.amounts
        return cls(
            aggregates.terms(node.aggregates),
            frozenset(
                (key, value.strip())
                for aggregate in node.aggregates
                for key, values in aggregate.metadata.items()
                for value in str(values).split(",")
            ),
            frozenset().union(*tree.traits.values()),
            tree.traits.get(node.uuid, frozenset()),
            (
                range(node.vcpus_total + 1, usable["VCPU"] + 1),
                range(node.total_usable_ram_mb + 1, usable["MEMORY_MB"] + 1),
            ),
            has_drives,
            "PCPU" in usable,
        )

    def takes(self, spec: Spec, flavorid: str, size: Flavor) -> bool:
        for trait, value in _scoped(spec, "trait"):
            if value == "required" and trait not in self.traits:
                return False
            if value == "forbidden" and trait in self.root_traits:
                return False
        for key, value in spec.specs:
            # A value of several words has an operator, which is left to Nova.
            if key.startswith(_AGGREGATE_SCOPE) and len(value.split()) == 1:
                wanted = key.removeprefix(_AGGREGATE_SCOPE), value.strip()
                if wanted not in self.metadata:
                    return False
        if self.has_pcpu and cpus.is_dedicated(spec) and "PCPU" not in size.resources:
            return False  # It is on Nova's fallback, and would need PCPU here.
        # Several disks need no rule: a host with no drives is given only one.
        drives = self.has_drives or len(size.disks_gb) != 1
        return (
            (drives or not layout(spec).needs_drives)
            and size.vcpus not in self.too_large[0]
            and size.ram_mb not in self.too_large[1]
            and self.terms.permits({"name": spec.name, "flavorid": flavorid})
        )


def _scoped(spec: Spec, scope: str) -> Iterator[tuple[str, str]]:
    """Yield the names and values of a scope, in any of Placement's request groups."""
    for key, value in spec.specs:
        if found := re.fullmatch(rf"{scope}[\w-]*:([A-Z0-9_]+)", key):
            yield found[1], value


def _data_gb(spec: Spec) -> int:
    return spec.ephemeral_gb + math.ceil(spec.swap / 1024)


def _has(spec: Spec, key: str) -> bool:
    value = spec.extra_specs.get(key, "")
    if key == "hw:mem_encryption":
        return strutils.bool_from_string(value)
    return value not in (("", "small", "any") if key == "hw:mem_page_size" else ("",))
