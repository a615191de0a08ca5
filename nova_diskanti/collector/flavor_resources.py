"""What a flavor asks of a host, worked out as Nova does but without Nova."""

import math
import re
from collections import Counter
from collections.abc import Iterator

import os_resource_classes as orc
from oslo_utils import strutils

from nova_diskanti.cloud import disks
from nova_diskanti.collector.records import NovaFlavor, Resources, Server

#: Servers with these cannot be live-migrated, or not without more being known.
_DEVICES = (
    "accel:device_profile",
    "hw:mem_encryption",
    "hw:tpm_version",
    "pci_passthrough:alias",
)
#: What Nova's filters count, and Placement may not.
_UNCOUNTED = (*_DEVICES, "hw:cpu_dedicated_mask", "hw:mem_page_size", "hw:numa_nodes")


def amounts(flavor: NovaFlavor, *, pinning: bool) -> dict[str, int]:
    """Return what a new server claims. Without ``pinning``, no host has PCPU."""
    asked: Counter[str] = Counter()
    for resource, value in scoped(flavor, "resources"):
        if re.fullmatch(r"\s*[0-9]{1,10}\s*", value):
            asked[resource] += int(value)
    usual = {
        orc.MEMORY_MB: flavor.memory_mb,
        orc.DISK_GB: flavor.root_gb + _data_gb(flavor),
        orc.MEM_ENCRYPTION_CONTEXT: int(_has(flavor, "hw:mem_encryption")),
    }
    if not asked.keys() & {orc.VCPU, orc.PCPU}:
        usual |= _cpus(flavor, pinning)
    labels = map(str.strip, flavor.extra_specs.get("hw:pmem", "").split(","))
    usual |= Counter(orc.normalize_name(f"PMEM_NAMESPACE_{x}") for x in labels if x)
    return {name: n for name, n in {**usual, **asked}.items() if n}


def layout(flavor: NovaFlavor, *, volume_backed: bool = False) -> disks.Layout:
    """Return the disks of a server whose user has not split them."""
    if flavor.extra_specs.get(f"resources:{orc.DISK_GB}") == "0":
        # Bare metal, whose flavor gives sizes only for people to read.
        return disks.Layout(disks.DiskPolicy.NONE, ())
    return disks.layout(flavor, is_bfv=volume_backed)


def is_volume_backed(server: Server, allocation: Resources | None) -> bool:
    """A server may name an image and still boot from a volume. Its allocation tells."""
    flavor = server.flavor
    sized = flavor.root_gb > 0 and f"resources:{orc.DISK_GB}" not in flavor.extra_specs
    rootless = allocation and allocation.amounts[orc.DISK_GB] == _data_gb(flavor)
    return server.volume_backed or bool(sized and rootless)


def device(flavor: NovaFlavor) -> str | None:
    """Return the extra spec, if any, that ties a server to its host's hardware."""
    return next((key for key in _DEVICES if _has(flavor, key)), None)


def is_uncounted(flavor: NovaFlavor) -> bool:
    return any(_has(flavor, key) for key in _UNCOUNTED)


def is_dedicated(flavor: NovaFlavor) -> bool:
    return flavor.extra_specs.get("hw:cpu_policy") == "dedicated"


def scoped(flavor: NovaFlavor, scope: str) -> Iterator[tuple[str, str]]:
    """Yield the names and values of a scope, in any of Placement's request groups."""
    for key, value in flavor.specs:
        if found := re.fullmatch(rf"{scope}[\w-]*:([A-Z0-9_]+)", key):
            yield found[1], value


def _cpus(flavor: NovaFlavor, pinning: bool) -> dict[str, int]:
    specs = flavor.extra_specs
    emulator = specs.get("hw:emulator_threads_policy") == "isolate"
    if pinning and is_dedicated(flavor):
        return {orc.PCPU: flavor.vcpus + emulator}
    if specs.get("hw:cpu_policy") != "mixed":
        return {orc.VCPU: flavor.vcpus}
    pinned = 0
    if mask := specs.get("hw:cpu_dedicated_mask"):
        pinned = _count(mask, flavor.vcpus)
    elif strutils.bool_from_string(specs.get("hw:cpu_realtime")):
        pinned = _count(specs.get("hw:cpu_realtime_mask") or "^", flavor.vcpus)
    return {orc.VCPU: flavor.vcpus - pinned, orc.PCPU: pinned + emulator}


def _count(mask: str, vcpus: int) -> int:
    """Count the CPUs of a mask such as ``0-3,^1``. A leading ``^`` starts from all."""
    chosen = set(range(vcpus)) if mask.strip().startswith("^") else set()
    excluded: set[int] = set()
    for rule in map(str.strip, mask.split(",")):
        first, _, last = rule.removeprefix("^").partition("-")
        try:
            cpus = range(int(first), min(int(last or first) + 1, vcpus))
        except ValueError:
            continue  # Nova builds no server with such a mask.
        (excluded if rule.startswith("^") else chosen).update(cpus)
    return len(chosen - excluded)


def _data_gb(flavor: NovaFlavor) -> int:
    return flavor.ephemeral_gb + math.ceil(flavor.swap / 1024)


def _has(flavor: NovaFlavor, key: str) -> bool:
    value = flavor.extra_specs.get(key, "")
    if key == "hw:mem_encryption":
        return strutils.bool_from_string(value)
    return value not in (("", "small", "any") if key == "hw:mem_page_size" else ("",))
