"""The problem file: which keys it has, and what they become."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from nova_diskanti.exception import InvalidProblem, suggestion
from nova_diskanti.files import document, drive_classes, fields
from nova_diskanti.files.fields import InvalidValue, list_of, named, record
from nova_diskanti.model import (
    Across,
    Flavor,
    Group,
    Host,
    Instance,
    Policy,
    Problem,
    Request,
)

LOG = logging.getLogger(__name__)

MAX_HOSTS = 200_000
MAX_INSTANCES = 2_000_000
MAX_DRIVES = 1_000
MAX_ALL_DRIVES = 5_000_000

#: The hosts of each zone. Hosts with none are in zone ''.
_Zones = dict[str, frozenset[str]]
_DRIVE_SETS = ("used_drives", "dedicated_drives")


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a YAML or JSON problem, from standard input if the path is ``-``.

    Whatever is wrong with the file is an InvalidProblem that names the place.
    """
    source = "standard input" if path == "-" else os.fspath(path)
    try:
        return _problem(_SECTIONS(document.load(path)))
    except InvalidValue as invalid:
        place = invalid.place.removeprefix(".") or "top level"
        raise InvalidProblem(f"{source}: {place}: {invalid}") from None
    except InvalidProblem as error:
        raise InvalidProblem(f"{source}: {error}") from None


def _resources(amount: fields.Reader[int]) -> fields.Reader[dict[str, int]]:
    read_named = named(amount)

    def read(value: Any) -> dict[str, int]:
        resources = read_named(value)
        if clash := resources.keys() & {"vcpus", "ram_mb", "disks_gb"}:
            raise InvalidValue(
                f"{min(clash)!r} is a key of its own; move it up a level"
            )
        return resources

    return read


def _disks(
    key: str, size: fields.Reader[int], optional: dict[str, fields.Reader[Any]]
) -> dict[str, fields.Reader[Any]]:
    """Return the readers of ``disks_gb`` and of its long form, ``key``."""
    read_record = record({"gb": size}, optional)

    def short(value: Any) -> int:
        if isinstance(value, dict):
            raise fields.unexpected(value, f"a number, or rename 'disks_gb' to {key!r}")
        return size(value)

    def long(value: Any) -> dict[str, Any]:
        return {"gb": size(value)} if type(value) in (int, str) else read_record(value)

    return {"disks_gb": list_of(short, MAX_DRIVES), key: list_of(long, MAX_DRIVES)}


_FLAVOR = record(
    {"vcpus": fields.whole, "ram_mb": fields.whole},
    {
        **_disks(
            "disks", fields.whole, {"class": fields.name, "dedicated": fields.boolean}
        ),
        "resources": _resources(fields.whole),
    },
)
_HOST = record(
    {"name": fields.name, "vcpus": fields.capacity, "ram_mb": fields.capacity},
    {
        "count": fields.whole,
        **_disks("drives", fields.capacity, {"class": fields.name}),
        "resources": _resources(fields.capacity),
        "cost": fields.number,
        "cost_per_vcpu": fields.number,
        "flavors": list_of(fields.name),
        "enabled": fields.boolean,
        "zone": fields.name,
        "rack": fields.name,
        "drive_names": list_of(fields.name, MAX_DRIVES),
        **dict.fromkeys(_DRIVE_SETS, list_of(fields.whole, MAX_DRIVES)),
    },
)
_GROUP = record(
    {"policy": fields.one_of(Policy)},
    {
        "across": fields.one_of(Across),
        "max_members": fields.positive,
        "max_per_host": fields.positive,
    },
    warn_if_empty=["across"],
)
_INSTANCE = record(
    {"name": fields.name, "flavor": fields.name, "host": fields.name},
    {
        "disks": list_of(fields.whole, MAX_DRIVES),
        "group": fields.name,
        "movable": fields.boolean,
        "why": fields.name,
    },
)
_REQUEST = record(
    {"flavor": fields.name},
    {"count": fields.positive, "group": fields.name, "zone": fields.name},
)
_SECTIONS = record(
    {},
    {
        "flavors": named(_FLAVOR),
        "hosts": list_of(_HOST, MAX_HOSTS),
        "groups": named(_GROUP),
        "instances": list_of(_INSTANCE, MAX_INSTANCES),
        "requests": list_of(_REQUEST, MAX_INSTANCES),
        "classes": list_of(fields.name),
        "notes": list_of(fields.name),
    },
)


def _problem(sections: dict[str, Any]) -> Problem:
    flavors = {
        name: _flavor(name, entry)
        for name, entry in sections.get("flavors", {}).items()
    }
    hosts, zones = _hosts(sections.get("hosts", ()))
    drive_classes.check_spelling(flavors, hosts, sections.get("classes", ()))
    within = {host: zone for zone in zones.values() for host in zone if len(zones) > 1}
    instances = tuple(
        Instance(**entry, hosts=within.get(entry["host"]))
        for entry in sections.get("instances", ())
    )
    requests = tuple(
        _request(index, entry, zones)
        for index, entry in enumerate(sections.get("requests", ()))
    )
    total = len(instances) + sum(request.count for request in requests)
    fields.check_limit(total, "instances in all", MAX_INSTANCES, "requests")
    groups = {
        name: _group(name, entry) for name, entry in sections.get("groups", {}).items()
    }
    return Problem(flavors, hosts, groups, instances, requests)


def _long_form(entry: dict[str, Any], key: str, place: str) -> Sequence[dict[str, Any]]:
    """Replace ``disks`` or ``drives`` by sizes and classes, and return its entries."""
    if key not in entry:
        return ()
    if "disks_gb" in entry:
        what = f"both 'disks_gb' and its long form {key!r} are given; keep one of them"
        raise InvalidValue(what, place)
    listed: Sequence[dict[str, Any]] = entry.pop(key)
    entry["disks_gb"] = tuple(one["gb"] for one in listed)
    if any(classes := tuple(one.get("class") for one in listed)):
        entry["classes"] = classes
    return listed


def _flavor(name: str, entry: dict[str, Any]) -> Flavor:
    disks = _long_form(entry, "disks", f"flavors.{name}")
    dedicated = frozenset(k for k, disk in enumerate(disks) if disk.get("dedicated"))
    return Flavor(name, **entry, dedicated=dedicated)


def _request(index: int, entry: dict[str, Any], zones: _Zones) -> Request:
    zone = entry.get("zone")
    if zone is not None and zone not in zones:
        what = f"no host has the zone {zone!r}{suggestion(zone, filter(None, zones))}"
        raise InvalidValue(what, f"requests[{index}]")
    return Request(**entry)


def _group(name: str, entry: dict[str, Any]) -> Group:
    place, across = f"groups.{name}", entry.get("across", Across.HOST)
    if entry["policy"] is Policy.AFFINITY:
        if across is not Across.HOST:
            raise InvalidValue(
                f"affinity keeps members on one host, and cannot be across {across}s; "
                "remove 'across', or give the policy anti-affinity",
                place,
            )
        for key in sorted(entry.keys() - {"policy"}):
            LOG.warning(
                "group %r: %s has no effect under affinity; remove it", name, key
            )
    most = entry.pop("max_members", None)
    if most is not None and entry.setdefault("max_per_host", most) != most:
        raise InvalidValue(
            "both 'max_members' and 'max_per_host' are given, and they differ. They "
            f"are two forms of one limit, the most members in a {across}; keep one",
            place,
        )
    return Group(name, **entry)


def _hosts(entries: tuple[dict[str, Any], ...]) -> tuple[dict[str, Host], _Zones]:
    places = [f"hosts[{index}] ({one['name']})" for index, one in enumerate(entries)]
    for entry, place in zip(entries, places, strict=True):
        _long_form(entry, "drives", place)
        _check_drives(entry, place)
    _check_racks(entries, places)
    total = sum(entry.get("count", 1) for entry in entries)
    fields.check_limit(total, "hosts", MAX_HOSTS, "hosts")
    total = sum(one.get("count", 1) * len(one.get("disks_gb", ())) for one in entries)
    fields.check_limit(total, "drives in all", MAX_ALL_DRIVES, "hosts")
    hosts, zones = {}, defaultdict(list)
    for index, entry in enumerate(entries):
        stem, count = entry.pop("name"), entry.pop("count", None)
        names = [stem] if count is None else [f"{stem}-{n + 1}" for n in range(count)]
        for key in entry.keys() & {"flavors", *_DRIVE_SETS}:
            entry[key] = frozenset(entry[key])
        for name in names:
            if name in hosts:
                what = f"there is already a host {name!r}; rename one"
                raise InvalidValue(what, f"hosts[{index}]")
            hosts[name] = Host(name, **entry)
            zones[entry.get("zone", "")].append(name)
    return hosts, {zone: frozenset(names) for zone, names in zones.items()}


def _check_drives(host: dict[str, Any], place: str) -> None:
    count, names = len(host.get("disks_gb", ())), host.get("drive_names")
    if names and not len(names) == len(set(names)) == count:
        what = f"give a different name for each of the host's {count} drives"
        raise InvalidValue(what, f"{place}.drive_names")
    for key in _DRIVE_SETS:
        if (last := max(host.get(key, ()), default=-1)) >= count:
            what = f"the host has no drive {last}; it has {count}, counted from 0"
            raise InvalidValue(what, f"{place}.{key}")


def _check_racks(hosts: Sequence[dict[str, Any]], places: Sequence[str]) -> None:
    zones: dict[str, str] = {}
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(host["rack"] for host in hosts if "rack" in host):
        if (first := spellings.setdefault(name.strip().casefold(), name)) != name:
            LOG.warning(
                "%r and %r count as two racks; if they are one, spell them alike",
                first,
                name,
            )
    for host, place in zip(hosts, places, strict=True):
        rack, zone = host.get("rack"), host.get("zone")
        if rack and zone and zones.setdefault(rack, zone) != zone:
            raise InvalidValue(
                f"rack {rack!r} is in two zones, {zones[rack]!r} and {zone!r}; "
                "give each rack a name that is unique in the cloud",
                place,
            )
