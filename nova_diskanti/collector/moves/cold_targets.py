"""Hosts for servers that are to be stopped and then cold migrated, one by one."""

import dataclasses
from collections import defaultdict

from nova.compute import vm_states

from nova_diskanti.collector import nova_db
from nova_diskanti.collector import problem as problems
from nova_diskanti.collector.moves.destinations import Destinations
from nova_diskanti.collector.records import Cloud, Server
from nova_diskanti.exception import DiskantiError
from nova_diskanti.files.text import some
from nova_diskanti.model import Instance
from nova_diskanti.model.ledger import Ledger


class NoHost(DiskantiError):
    """No other host can take a server."""


class ColdTargets:
    def __init__(self, cloud: Cloud, manager: nova_db.HostManager) -> None:
        self._cloud = cloud
        problem = problems.of_cloud(cloud, cold=True, drain=True)
        self._ledger = Ledger(problem)
        self._instances = {one.name: one for one in problem.instances}
        nodes = {node.uuid: node for node in cloud.nodes.values()}
        traits = {uuid: node.tree.drive_traits for uuid, node in nodes.items()}
        self._destinations = Destinations(manager, nodes, traits)

    def choose(self, server: Server) -> str:
        """Return the name of a node, and count the server there from now on."""
        stopped = server.instance.obj_clone()
        stopped.vm_state = vm_states.STOPPED
        server = nova_db.movable_server(stopped, stopped.get_bdms(), server.node)
        if server.hardware_blocker:
            raise NoHost(server.hardware_blocker)
        here = self._instances[server.uuid]
        *_, allowed = self._destinations.allowed(server, self._cloud.nodes[here.host])
        hosts = self._ledger.problem.hosts
        refusing: dict[str, list[str]] = defaultdict(list)
        self._ledger.remove(here)
        for name in sorted(
            hosts.keys() - {here.host},
            key=lambda name: (not self._ledger.in_use(name), hosts[name].cost, name),
        ):
            drives = self._ledger.drives_for(here.flavor, name)
            there = dataclasses.replace(here, host=name, disks=drives or ())
            if why := self._objection(there, drives is not None, allowed):
                refusing[why].append(name)
            else:
                self._ledger.add(there)
                return name
        self._ledger.adopt(here)
        reasons = (f"{some(sorted(names))}: {why}" for why, names in refusing.items())
        raise NoHost("; ".join(reasons) or "there is no other host")

    def _objection(
        self, there: Instance, has_drives: bool, allowed: frozenset[str]
    ) -> str | None:
        if not self._ledger.problem.hosts[there.host].enabled:
            return "the host is disabled or down"
        if not has_drives:
            return "too few drives fit its disks"
        if why := self._ledger.objection(there):
            return why
        if self._cloud.nodes[there.host].uuid not in allowed:
            return "its cell, its image back end, Placement or a filter rules it out"
        return None
