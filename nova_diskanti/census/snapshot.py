"""The whole cloud as a problem, with notes on all that had to be assumed."""

import dataclasses
from collections import defaultdict

from nova_diskanti.census import cpus, needs, reading, storage
from nova_diskanti.census.assumptions import Assumptions
from nova_diskanti.census.flavors import Flavors
from nova_diskanti.census.naming import Names
from nova_diskanti.census.needs import Offer
from nova_diskanti.census.notes import Note, Notes
from nova_diskanti.census.records import Node, Server
from nova_diskanti.cloud import migration_blockers, nodes
from nova_diskanti.cloud.api import Api
from nova_diskanti.files.snapshot import NO_SIZE, Snapshot
from nova_diskanti.files.text import printable
from nova_diskanti.model import Flavor, Host, Instance, Ledger, Problem


def take(api: Api, assumed: Assumptions) -> Snapshot:
    return _Draft(reading.read(api, assumed), assumed).snapshot()


class _Draft:
    """Servers and groups go by UUID until the end."""

    def __init__(self, cloud: reading.Reading, assumed: Assumptions) -> None:
        self._cloud, self._assumed, self._notes = cloud, assumed, Notes()
        self._nodes, self._trees = cloud.nodes, cloud.trees
        self._group_of = {one: group for group in cloud.groups for one in group.members}
        self._host_of = {one.uuid: one.host for one in cloud.servers if one.host}
        self._claimants = {one for tree in cloud.trees.values() for one in tree.claims}
        self._offers = {
            name: Offer.of(
                cloud.nodes[name], tree, any(tree.drives or self._given(name))
            )
            for name, tree in cloud.trees.items()
        }
        pinning = any(tree.capacity.amounts["PCPU"] for tree in cloud.trees.values())
        offers = set(self._offers.values())
        self._flavors = Flavors(cloud.flavors, offers, assumed.spread, pinning)

        self._notes.add(Note.NODELESS, *cloud.nodeless)
        for pattern, parts in assumed.spread:
            self._notes.add(Note.SPREAD, pattern, x=parts)
        for pool, names in cloud.pools.items():
            self._notes.add(Note.SHARED, *names, x=pool)
        for spec in filter(needs.is_uncounted, cloud.flavors):
            self._notes.add(Note.UNCOUNTED, spec.name)
        if pinning and not all(offer.has_pcpu for offer in offers):
            for spec in filter(cpus.is_dedicated, cloud.flavors):
                self._notes.add(Note.FALLBACK, spec.name)

    def snapshot(self) -> Snapshot:
        places = {(n.host, n.nodename): name for name, n in self._nodes.items()}
        residents = defaultdict(list)
        for server in self._cloud.servers:
            if name := places.get((server.host or "", server.nodename or "")):
                residents[name].append(server)
            else:
                self._notes.add(Note.HOMELESS, server.name or server.uuid)
        hosts, instances = {}, []
        for name in self._nodes:
            hosts[name], listed = self._host(name, residents[name])
            instances += listed
        flavors = dict(sorted(self._flavors.named.items()))
        for name, host in hosts.items():
            if len(taken := self._flavors.taken[self._offers[name]]) < len(flavors):
                hosts[name] = dataclasses.replace(host, flavors=frozenset(taken))
        if any(instance.flavor == NO_SIZE.name for instance in instances):
            flavors[NO_SIZE.name] = NO_SIZE
        groups = migration_blockers.groups(self._cloud.groups, instances, self._trees)
        problem = Problem(flavors, hosts, groups, tuple(instances))
        for name, free in Ledger(problem).drives.items():
            if self._given(name) and min(free) < 0:
                self._notes.add(Note.OVERFULL, name)
        problem = self._named(storage.without_total(problem))
        notes = (*self._notes, *map(printable, self._flavors.notes))
        return Snapshot(problem, self._cloud.zones, notes)

    def _given(self, name: str) -> tuple[int, ...]:
        """Return the drives that are assumed for a host."""
        known = self._trees[name].drives or self._nodes[name].bare_metal
        return () if known else self._assumed.drives_of(name)

    def _host(self, name: str, servers: list[Server]) -> tuple[Host, list[Instance]]:
        node, tree = self._nodes[name], self._trees[name]
        listed = [self._instance(server, name) for server in servers]
        enabled = node.up and not node.disabled
        host = nodes.host(name, node, tree, listed, enabled=enabled, unread=False)
        if not tree.traits:
            self._notes.add(Note.UNKNOWN, name)
        if host.occupied:
            self._notes.add(Note.STRANGERS, name)
        if not tree.drives:
            return self._with_drives(host, listed)
        if self._assumed.drives_of(name):
            self._notes.add(Note.REPORTED, name)
        if len(host.disks_gb) > len(tree.drives):
            self._notes.add(Note.OFF_DRIVES, name)
        return host, listed

    def _with_drives(
        self, host: Host, listed: list[Instance]
    ) -> tuple[Host, list[Instance]]:
        """Give drives to a host that reports none, and lay its disks on them."""
        name, total = host.name, host.resources.get(storage.TOTAL, 0)
        each = [self._size(one.flavor).disks_gb for one in listed]
        if given := list(self._given(name)):
            self._notes.add(Note.ASSUMED, name, x=", ".join(map(str, given)))
            claims = self._trees[name].claims
            strangers = sorted(claims.keys() - {one.name for one in listed})
            others = [claims[one].amounts[storage.TOTAL] for one in strangers]
            where = storage.lay(given, [*each, *([gb] for gb in others)])
            for (drive,), gb in zip(where[len(each) :], others, strict=True):
                given[drive] = max(0, given[drive] - gb)
        elif total or any(each):
            self._notes.add(Note.ONE_DRIVE, name)
            given = [total]
            where = storage.lay(given, each)
        else:
            return dataclasses.replace(host, disks_gb=()), listed
        resources = {**host.resources, storage.TOTAL: sum(given)}
        host = dataclasses.replace(host, disks_gb=tuple(given), resources=resources)
        laid = zip(listed, where, strict=False)
        return host, [dataclasses.replace(one, disks=disks) for one, disks in laid]

    def _size(self, flavor: str) -> Flavor:
        return self._flavors.named.get(flavor, NO_SIZE)

    def _instance(self, server: Server, host: str) -> Instance:
        tree, uuid = self._trees[host], server.uuid
        on_volume = needs.on_volume(server, tree.claims.get(uuid))
        layout = self._flavors.layout(server.flavor, on_volume)
        size, drives, fault = nodes.footprint(
            server, layout, tree, uuid in self._claimants
        )
        flavor = NO_SIZE.name
        if any(size.amounts.values()) or size.disks_gb:
            flavor = self._flavors.name(server.flavor, size, on_volume)
        # Claims that differ from the flavor are a user's own split, for all we know.
        unclaimed = fault if fault == nodes.UNCLAIMED else None
        why = self._hold(server, self._nodes[host]) or unclaimed or ""
        group = self._group_of.get(uuid)
        hard = group.uuid if group and migration_blockers.is_hard(group) else None
        return Instance(uuid, flavor, host, drives, hard, not why, why=printable(why))

    def _hold(self, server: Server, node: Node) -> str | None:
        if node.bare_metal:
            return "it is a bare metal server"
        if why := migration_blockers.by_state(
            server, cold=self._assumed.cold, host_up=node.up
        ):
            return why
        if device := needs.device(server.flavor):
            return f"its flavor has {device}"
        group = self._group_of.get(server.uuid)
        return (
            migration_blockers.by_group(group, server.uuid, self._host_of)
            if group
            else None
        )

    def _named(self, problem: Problem) -> Problem:
        """Put names in place of the UUIDs of servers and groups."""
        servers = Names().take_all({one.uuid: one.name for one in self._cloud.servers})
        names = Names().take_all({one.uuid: one.name for one in self._cloud.groups})
        groups = {
            names[uuid]: dataclasses.replace(group, name=names[uuid])
            for uuid, group in problem.groups.items()
        }
        instances = tuple(
            dataclasses.replace(
                i, name=servers[i.name], group=i.group and names[i.group]
            )
            for i in problem.instances
        )
        return dataclasses.replace(problem, groups=groups, instances=instances)
