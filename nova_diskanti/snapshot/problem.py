"""The whole cloud as a problem file, with notes on all that had to be assumed."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection

import os_resource_classes as orc

from nova_diskanti.cloud.api import Api
from nova_diskanti.cloud.groups import widest
from nova_diskanti.collector import flavor_resources, problem, rest
from nova_diskanti.collector.records import Cloud, NovaFlavor, Server
from nova_diskanti.files.snapshot import NO_SIZE, Snapshot
from nova_diskanti.files.text import printable
from nova_diskanti.model import Across, Host, Instance, Ledger, Problem
from nova_diskanti.snapshot import storage
from nova_diskanti.snapshot.assumptions import Assumptions
from nova_diskanti.snapshot.flavors import Flavors
from nova_diskanti.snapshot.naming import Names
from nova_diskanti.snapshot.notes import Note, Notes


def take(api: Api, assumed: Assumptions) -> Snapshot:
    source = rest.Rest(api)
    offered = source.flavors()

    def check(cloud: Cloud) -> None:
        """A mistyped pattern should not cost a whole reading of Placement."""
        flavors = (*offered, *(server.flavor for server in cloud.servers))
        assumed.check(_printable(cloud).nodes, {flavor.name for flavor in flavors})

    cloud = _printable(source.read(check))
    nodeless = source.zones().keys() - {node.host for node in cloud.nodes.values()}
    return _Builder(cloud, offered, assumed).snapshot(sorted(nodeless))


def _printable(cloud: Cloud) -> Cloud:
    names = Names().take_all(cloud.name_of)
    nodes = {names[node.uuid]: node for node in cloud.nodes.values()}
    return dataclasses.replace(cloud, nodes={n: nodes[n] for n in sorted(nodes)})


class _Builder:
    """Adds the assumptions, and names that people read, to the collector's problem."""

    def __init__(
        self, cloud: Cloud, offered: list[NovaFlavor], assumed: Assumptions
    ) -> None:
        self._cloud, self._assumed, self._notes = cloud, assumed, Notes()
        nodes = cloud.nodes
        has_pcpu = {bool(one.tree.capacity.amounts[orc.PCPU]) for one in nodes.values()}
        drives = {n: bool(nodes[n].tree.drives or self._given(n)) for n in nodes}
        self._flavors = Flavors(offered, nodes, drives, assumed.spread, any(has_pcpu))

        for pattern, parts in assumed.spread:
            self._notes.add(Note.SPREAD, pattern, x=parts)
        for provider, uuids in cloud.shared.items():
            names = sorted(cloud.name_of[uuid] for uuid in uuids)
            self._notes.add(Note.SHARED, *names, x=provider)
        for flavor in offered:
            if flavor_resources.is_uncounted(flavor):
                self._notes.add(Note.UNCOUNTED, flavor.name)
            if flavor_resources.is_dedicated(flavor) and len(has_pcpu) > 1:
                self._notes.add(Note.FALLBACK, flavor.name)
            if (across := widest([flavor])) is not Across.HOST:
                self._notes.add(Note.ACROSS, flavor.name, x=across)

    def snapshot(self, nodeless: list[str]) -> Snapshot:
        self._notes.add(Note.NO_NODE, *nodeless)
        servers = {}
        for one in self._cloud.servers:
            if one.node:
                layout = self._flavors.layout(one.flavor, one.volume_backed)
                servers[one.uuid] = dataclasses.replace(one, layout=layout)
            else:
                self._notes.add(Note.NO_HOST, one.name or one.uuid)
        cloud = dataclasses.replace(self._cloud, servers=list(servers.values()))
        read = problem.of_cloud(cloud, cold=self._assumed.cold)

        groups = Names().take_all({one.uuid: one.name for one in cloud.groups})
        names = Names().take_all({one.uuid: one.name for one in self._cloud.servers})
        on_host = defaultdict(list)
        for instance in read.instances:
            on_host[instance.host].append(instance)
        hosts, instances = {}, []
        for name, host in read.hosts.items():
            hosts[name], listed = self._host(read, host, on_host[name])
            instances += [
                dataclasses.replace(
                    one,
                    name=names[one.name],
                    flavor=self._flavor(read, one, servers[one.name]),
                    group=one.group and groups[one.group],
                    why=printable(one.why),
                )
                for one in listed
            ]
        flavors = dict(sorted(self._flavors.named.items()))
        dedicated = any(flavor.dedicated for flavor in flavors.values())
        racks = self._racks(hosts.values())
        for name, host in hosts.items():
            taken = self._flavors.taken_by(name)
            hosts[name] = dataclasses.replace(
                host,
                flavors=frozenset(taken) if len(taken) < len(flavors) else None,
                rack=racks.get(name),
                zone=host.zone and printable(host.zone),
                drive_names=tuple(map(Names().take, host.drive_names)),
                used_drives=host.used_drives if dedicated else frozenset(),
            )
            tree = cloud.nodes[name].tree
            if dedicated and tree.drives and not tree.capacity.dedicated:
                self._notes.add(Note.NO_DEDICATION, name)
        if any(instance.flavor == NO_SIZE.name for instance in instances):
            flavors[NO_SIZE.name] = NO_SIZE
        named = {
            groups[uuid]: dataclasses.replace(group, name=groups[uuid])
            for uuid, group in read.groups.items()
        }
        whole = Problem(flavors, hosts, named, tuple(instances))
        for name, free in Ledger(whole).drives.items():
            if self._given(name) and min(free) < 0:
                self._notes.add(Note.OVERFULL, name)
        notes = (*self._notes, *map(printable, self._flavors.notes))
        return Snapshot(storage.without_total(whole), notes=notes)

    def _racks(self, hosts: Collection[Host]) -> dict[str, str]:
        """Name each host's rack, if it has one, so that no rack is in two zones."""
        zones = defaultdict(set)
        for host in hosts:
            zones[host.rack].add(host.zone or "")
        names, named = Names(), {}
        for rack in sorted(filter(None, zones), key=lambda r: (len(zones[r]), r)):
            if split := len(zones[rack]) > 1:
                self._notes.add(Note.SPLIT_RACK, *sorted(zones[rack]), x=rack)
            for zone in sorted(zones[rack]):
                named[rack, zone] = names.take(f"{rack} ({zone})" if split else rack)
        return {one.name: named[one.rack, one.zone or ""] for one in hosts if one.rack}

    def _flavor(self, read: Problem, instance: Instance, server: Server) -> str:
        size = read.flavors[instance.flavor]
        if any(size.amounts.values()) or size.disks_gb:
            return self._flavors.name(server.flavor, size, server.volume_backed)
        return NO_SIZE.name

    def _given(self, name: str) -> tuple[int, ...]:
        """Return the drives that are assumed for a host."""
        node = self._cloud.nodes[name]
        known = node.tree.drives or node.bare_metal
        return () if known else self._assumed.drives_of(name)

    def _host(
        self, read: Problem, host: Host, listed: list[Instance]
    ) -> tuple[Host, list[Instance]]:
        """Give drives to a host that reports none, and put its disks on them."""
        name, tree = host.name, self._cloud.nodes[host.name].tree
        if not tree.names:
            self._notes.add(Note.UNKNOWN, name)
        if host.occupied:
            self._notes.add(Note.OTHER_ALLOCATIONS, name)
        if tree.drives:
            if self._assumed.drives_of(name):
                self._notes.add(Note.REPORTED, name)
            if len(host.disks_gb) > len(tree.drives):
                self._notes.add(Note.OFF_DRIVES, name)
            return host, listed

        host = dataclasses.replace(host, used_drives=frozenset(), drive_names=())
        total = host.resources.get(orc.DISK_GB, 0)
        each = [read.flavors[one.flavor].disks_gb for one in listed]
        if given := list(self._given(name)):
            self._notes.add(Note.ASSUMED, name, x=", ".join(map(str, given)))
            unlisted = sorted(tree.allocations.keys() - {one.name for one in listed})
            others = [tree.allocations[one].amounts[orc.DISK_GB] for one in unlisted]
            where = storage.assign(given, [*each, *([gb] for gb in others)])
            for (drive,), gb in zip(where[len(each) :], others, strict=True):
                given[drive] = max(0, given[drive] - gb)
                if gb:
                    used_drives = host.used_drives | {drive}
                    host = dataclasses.replace(host, used_drives=used_drives)
        elif total or any(each):
            self._notes.add(Note.ONE_DRIVE, name)
            given = [total]
            where = storage.assign(given, each)
        else:
            return dataclasses.replace(host, disks_gb=()), listed
        resources = {**host.resources, orc.DISK_GB: sum(given)}
        host = dataclasses.replace(host, disks_gb=tuple(given), resources=resources)
        pairs = zip(listed, where, strict=False)
        return host, [dataclasses.replace(one, disks=disks) for one, disks in pairs]
