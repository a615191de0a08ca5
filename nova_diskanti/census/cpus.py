"""The VCPU and PCPU that a flavor asks for, worked out as Nova does but without it."""

from oslo_utils import strutils

from nova_diskanti.census.records import Spec


def amounts(spec: Spec, *, pinning: bool) -> dict[str, int]:
    """Without ``pinning``, return Nova's fallback, which only dedicated CPUs have."""
    specs = spec.extra_specs
    emulator = specs.get("hw:emulator_threads_policy") == "isolate"
    if pinning and is_dedicated(spec):
        return {"PCPU": spec.vcpus + emulator}
    if specs.get("hw:cpu_policy") != "mixed":
        return {"VCPU": spec.vcpus}
    pinned = 0
    if mask := specs.get("hw:cpu_dedicated_mask"):
        pinned = _count(mask, spec.vcpus)
    elif strutils.bool_from_string(specs.get("hw:cpu_realtime")):
        pinned = _count(specs.get("hw:cpu_realtime_mask") or "^", spec.vcpus)
    return {"VCPU": spec.vcpus - pinned, "PCPU": pinned + emulator}


def is_dedicated(spec: Spec) -> bool:
    return spec.extra_specs.get("hw:cpu_policy") == "dedicated"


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
