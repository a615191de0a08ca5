"""A cloud written as a problem file, with one line for each entry."""

import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

from nova_diskanti.model import Across, Flavor, Group, Host, Instance, Policy, Problem
from nova_diskanti.model.problem import Shape

#: The flavor of an instance whose resources are already subtracted from its host.
NO_SIZE = Flavor("(no size)", 0, 0)

Entry = dict[str, Any]

#: Text that every YAML parser reads as that text, without quotes.
_PLAIN = re.compile(r"(?!(?i:y|n|yes|no|on|off|true|false|null)$)[A-Za-z][\w.-]*", re.A)


@dataclass(frozen=True)
class Snapshot:
    """A problem, and what was assumed to make it."""

    problem: Problem
    notes: tuple[str, ...] = ()


def snapshot_json(snapshot: Snapshot) -> str:
    sections = []
    for name, section in {**_sections(snapshot), "requests": []}.items():
        text = json.dumps(section)
        if section:
            lines = ",\n  ".join(_entries(section, json.dumps))
            text = f"{text[0]}\n  {lines}\n {text[-1]}"
        sections.append(f' "{name}": {text}')
    return "{\n" + ",\n".join(sections) + "\n}"


def snapshot_yaml(snapshot: Snapshot) -> str:
    lines = []
    for name, section in _sections(snapshot).items():
        lines.append(f"{name}:" if section else f"{name}: {section}")
        indent = "  - " if isinstance(section, list) else "  "
        lines += [indent + entry for entry in _entries(section, _flow)]
    for flavor in list(snapshot.problem.flavors)[:1]:
        lines += ["# requests:", f"#   - {_flow({'flavor': flavor, 'count': 10})}"]
    return "\n".join(lines)


def _entries(section: Any, text: Any) -> Iterator[str]:
    if isinstance(section, list):
        return map(text, section)
    return (f"{text(name)}: {text(entry)}" for name, entry in section.items())


def _flow(value: Any) -> str:
    """Return YAML on one line. PyYAML takes ten times as long over a large cloud."""
    if isinstance(value, str) and _PLAIN.fullmatch(value):
        return value
    if isinstance(value, list | dict):
        inside = ", ".join(_entries(value, _flow))
        return f"[{inside}]" if isinstance(value, list) else f"{{{inside}}}"
    if isinstance(value, float):
        # YAML 1.1 reads 1e-05 as text.
        return re.sub(r"^(\d+)e", r"\1.0e", repr(value))
    return json.dumps(value, ensure_ascii=False)


def _sections(snapshot: Snapshot) -> dict[str, Any]:
    problem = snapshot.problem
    placeholders = list(_placeholder_instances(problem))
    flavors = {**problem.flavors, **({NO_SIZE.name: NO_SIZE} if placeholders else {})}
    return {
        "notes": list(snapshot.notes),
        **_given(classes=_classes(problem)),
        "flavors": {name: _flavor(flavor) for name, flavor in flavors.items()},
        "hosts": [_host(host) for host in problem.hosts.values()],
        "groups": {name: _group(group) for name, group in problem.groups.items()},
        "instances": [_instance(one) for one in (*problem.instances, *placeholders)],
    }


def _placeholder_instances(problem: Problem) -> Iterator[Instance]:
    """Yield instances for ``occupied`` and ``occupants``, which a file cannot hold."""
    places: list[tuple[str, str | None]] = [
        (host, name)
        for name, group in problem.groups.items()
        for host, count in group.occupants.items()
        for _ in range(count)
    ]
    covered = {host for host, _ in places}
    occupied = (name for name, host in problem.hosts.items() if host.occupied)
    places += [(host, None) for host in occupied if host not in covered]
    taken = {instance.name for instance in problem.instances}
    numbered = (f"(claim {n + 1})" for n in range(len(taken) + len(places)))
    names = (name for name in numbered if name not in taken)
    for (host, group), name in zip(places, names, strict=False):
        why = "it stands for allocations of no known server"
        yield Instance(name, NO_SIZE.name, host, (), group, movable=False, why=why)


def _classes(problem: Problem) -> list[str]:
    """Return every class, so that the reader takes none for a misspelling."""
    shapes = (*problem.flavors.values(), *problem.hosts.values())
    return sorted({name for shape in shapes for name in shape.classes if name})


def _shape(shape: Shape, long_form: str, dedicated: Collection[int] = ()) -> Entry:
    entry: Entry = {"vcpus": shape.vcpus, "ram_mb": shape.ram_mb}
    if dedicated or any(shape.classes):
        entry[long_form] = [
            {"gb": gb}
            | _given(**{"class": shape.class_of(k)}, dedicated=k in dedicated)
            for k, gb in enumerate(shape.disks_gb)
        ]
    elif shape.disks_gb:
        entry["disks_gb"] = list(shape.disks_gb)
    return entry | _given(resources=dict(shape.resources))


def _flavor(flavor: Flavor) -> Entry:
    return _shape(flavor, "disks", flavor.dedicated)


def _host(host: Host) -> Entry:
    cost = int(host.cost) if host.cost == int(host.cost) else host.cost
    entry = {"name": host.name, **_shape(host, "drives"), "cost": cost}
    entry |= _given(
        cost_per_vcpu=host.cost_per_vcpu,
        zone=host.zone,
        rack=host.rack,
        drive_names=list(host.drive_names),
        used_drives=sorted(host.used_drives),
        dedicated_drives=sorted(host.dedicated_drives),
    )
    if not host.enabled:
        entry["enabled"] = False
    if host.flavors is not None:
        entry["flavors"] = sorted(host.flavors)
    return entry


def _group(group: Group) -> Entry:
    entry: Entry = {"policy": group.policy.value}
    if group.policy is Policy.AFFINITY:
        return entry
    if group.across is Across.HOST:
        return entry | {"max_per_host": group.max_per_host}
    return entry | {"across": group.across.value, "max_members": group.max_per_host}


def _instance(one: Instance) -> Entry:
    entry: Entry = {"name": one.name, "flavor": one.flavor, "host": one.host}
    entry |= {"disks": list(one.disks), **_given(group=one.group)}
    if one.movable and one.hosts != frozenset():
        return entry
    return {**entry, "movable": False, **_given(why=one.why)}


def _given(**fields: Any) -> Entry:
    return {name: value for name, value in fields.items() if value}
