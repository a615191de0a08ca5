"""The problem file: which keys it has, and what they become."""

import logging
import os
import re
from collections import defaultdict
from typing import Any

from nova_diskanti.exception import InvalidProblem, suggestion
from nova_diskanti.files import document, fields
from nova_diskanti.files.fields import InvalidValue, list_of, named, record
from nova_diskanti.model import Flavor, Group, Host, Instance, Policy, Problem, Request

LOG = logging.getLogger(__name__)

MAX_HOSTS = 200_000
MAX_INSTANCES = 2_000_000
MAX_DRIVES = 1_000
MAX_ALL_DRIVES = 5_000_000

#: The hosts of each zone. Hosts with none are in zone ''.
_Zones = dict[str, frozenset[str]]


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


def _policy(value: Any) -> Policy:
    try:
        return Policy(re.sub(r"[ _]", "-", fields.name(value).strip().lower()))
    except ValueError:
        raise fields.unexpected(value, " or ".join(Policy)) from None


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


_FLAVOR = record(
    {"vcpus": fields.whole, "ram_mb": fields.whole},
    {
        "disks_gb": list_of(fields.whole, MAX_DRIVES),
        "resources": _resources(fields.whole),
    },
)
_HOST = record(
    {"name": fields.name, "vcpus": fields.capacity, "ram_mb": fields.capacity},
    {
        "count": fields.whole,
        "disks_gb": list_of(fields.capacity, MAX_DRIVES),
        "resources": _resources(fields.capacity),
        "cost": fields.number,
        "cost_per_vcpu": fields.number,
        "flavors": list_of(fields.name),
        "enabled": fields.boolean,
        "zone": fields.name,
    },
)
_GROUP = record({"policy": _policy}, {"max_per_host": fields.positive})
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
        "notes": list_of(fields.name),
    },
)


def _problem(sections: dict[str, Any]) -> Problem:
    hosts, zones = _hosts(sections.get("hosts", ()))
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
    flavors, groups = sections.get("flavors", {}), sections.get("groups", {})
    return Problem(
        flavors={name: Flavor(name, **entry) for name, entry in flavors.items()},
        hosts=hosts,
        groups={name: _group(name, entry) for name, entry in groups.items()},
        instances=instances,
        requests=requests,
    )


def _request(index: int, entry: dict[str, Any], zones: _Zones) -> Request:
    zone = entry.pop("zone", None)
    if zone is not None and zone not in zones:
        what = f"no host has the zone {zone!r}{suggestion(zone, zones)}"
        raise InvalidValue(what, f"requests[{index}]")
    return Request(**entry, hosts=zones.get(zone))


def _group(name: str, entry: dict[str, Any]) -> Group:
    if entry["policy"] is Policy.AFFINITY and "max_per_host" in entry:
        LOG.warning(
            "group %r: max_per_host has no effect under affinity; remove it", name
        )
    return Group(name, **entry)


def _hosts(entries: tuple[dict[str, Any], ...]) -> tuple[dict[str, Host], _Zones]:
    total = sum(entry.get("count", 1) for entry in entries)
    fields.check_limit(total, "hosts", MAX_HOSTS, "hosts")
    total = sum(one.get("count", 1) * len(one.get("disks_gb", ())) for one in entries)
    fields.check_limit(total, "drives in all", MAX_ALL_DRIVES, "hosts")
    hosts, zones = {}, defaultdict(list)
    for index, entry in enumerate(entries):
        stem, count = entry.pop("name"), entry.pop("count", None)
        names = [stem] if count is None else [f"{stem}-{n + 1}" for n in range(count)]
        zone = entry.pop("zone", "")
        if "flavors" in entry:
            entry["flavors"] = frozenset(entry["flavors"])
        for name in names:
            if name in hosts:
                what = f"there is already a host {name!r}; rename one"
                raise InvalidValue(what, f"hosts[{index}]")
            hosts[name] = Host(name, **entry)
            zones[zone].append(name)
    return hosts, {zone: frozenset(names) for zone, names in zones.items()}
