"""Which servers of a host have lost disks, and where each replacement is to go."""

import dataclasses
import enum
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from nova.compute import vm_states

from nova_diskanti.cloud import replacements
from nova_diskanti.cloud.api import Api
from nova_diskanti.cloud.disks import ROOT, InvalidLayout
from nova_diskanti.cloud.host_calls import Refused
from nova_diskanti.cloud.replacements import Condition, DiskState, Request
from nova_diskanti.collector import nova_db
from nova_diskanti.collector.moves.cold_targets import ColdTargets, NoHost
from nova_diskanti.collector.records import Cloud, Node, Server
from nova_diskanti.exception import DiskantiError, InvalidProblem, suggestion
from nova_diskanti.recovery.free_drives import FreeDrives
from nova_diskanti.recovery.host import Host

_NOT_LOST = {
    Condition.READABLE: "can still be read. Empty the drive with nova-diskanti drain",
    Condition.READ_ONLY: "can still be read. Empty the drive with nova-diskanti drain",
    Condition.UNMOUNTED: "is on a drive that is not mounted. Mount it again",
    Condition.HANGING: "is on a drive that does not answer. Wait for it",
}


@dataclass(frozen=True)
class Goal:
    host: str
    #: As the operator named them. With none, all of the host's.
    drives: Sequence[str] = ()
    #: Whether the disks on those drives count as lost, whatever the host finds.
    assume_lost: bool = False
    server: str | None = None
    image: str | None = None


class Action(enum.StrEnum):
    REPLACE = "replace"
    #: Replace, and migrate to a host that has the drives.
    MIGRATE = "migrate"
    #: An earlier run has replaced the disks, and did not get to its end.
    FINISH = "finish"
    NONE = "none"


@dataclass(frozen=True)
class Recovery:
    server: Server
    disks: Mapping[str, DiskState]
    #: The disks that are lost, or declared so.
    lost: Collection[str]
    action: Action = Action.NONE
    #: Why nothing can be done.
    reason: str | None = None
    request: Request | None = None
    #: The host to migrate to.
    target: str | None = None
    start: bool = False
    #: Whether an earlier run may have begun a migration.
    was_staged: bool = False


@dataclass(frozen=True)
class Plan:
    host: Host
    recoveries: Sequence[Recovery]
    #: How an operator knows each drive, by ID.
    drive_names: Mapping[str, str]
    #: Deleted servers of which the host still has a journal.
    deleted: Collection[str] = ()


class Planner:
    def __init__(self, goal: Goal, api: Api) -> None:
        self._goal = goal
        self._manager = nova_db.HostManager()
        self._cloud = nova_db.read(self._manager)
        self._node = _find_node(self._cloud, goal.host)
        self._host = Host(self._node, api)
        self._state = self._host.inspect()
        tree, working = self._node.tree, set(self._state.working_drives)
        named = {text: tree.find_drive(text, removed=True).id for text in goal.drives}
        self._named = set(named.values())
        # A mount point may be mistyped, or hold the successor of the drive by now.
        self._assumed = {
            drive
            for text, drive in named.items()
            if goal.assume_lost and not (drive in working and "/" in text)
        }
        closed = {*self._state.full_drives, *self._assumed}
        self._free = FreeDrives(tree, working - closed)
        self._names = {drive.id: tree.drive_name(drive) for drive in tree.drives}

    def plan(self) -> Plan:
        journals, servers = self._state.journals, self._cloud.servers
        own = [s for s in servers if s.node == self._node.uuid or s.uuid in journals]
        if wanted := self._goal.server:
            own = [_find_server(own, wanted, self._goal.host)]
        # The largest first, as they fit the fewest drives.
        own.sort(key=lambda s: (-max(s.layout.sizes or [0]) if s.layout else 0, s.uuid))
        found = filter(None, map(self._recovery, own))
        deleted = journals.keys() - {server.uuid for server in servers}
        ordered = sorted(found, key=lambda one: (one.server.name, one.server.uuid))
        return Plan(self._host, ordered, self._names, deleted)

    @functools.cached_property
    def _targets(self) -> ColdTargets:
        return ColdTargets(self._cloud, self._manager)

    def _recovery(self, server: Server) -> Recovery | None:
        """Return what is to be done for a server, or None if it is not hit."""
        is_here = server.node == self._node.uuid
        disks = self._state.disks.get(server.uuid, {}) if is_here else {}
        journal = self._state.journals.get(server.uuid)
        if not journal and not any(map(self._is_hit, disks.values())):
            return None
        lost = [name for name, one in disks.items() if one.is_lost(self._assumed)]
        recovery = Recovery(
            server,
            disks,
            lost,
            start=replacements.starts_again(server.instance, journal),
            was_staged=bool(journal and journal.staged),
        )
        try:
            return self._decide(recovery)
        except (Refused, InvalidLayout) as error:
            return dataclasses.replace(recovery, reason=str(error), start=False)

    def _is_hit(self, disk: DiskState) -> bool:
        return disk.drive in self._named if self._named else not disk.is_usable

    def _decide(self, recovery: Recovery) -> Recovery:
        server, disks = recovery.server, recovery.disks
        staged = [n for n, one in disks.items() if one.condition is Condition.STAGED]
        is_whole = not recovery.lost and all(one.is_usable for one in disks.values())
        if not (is_whole and server.uuid in self._state.journals):
            self._require_named_and_lost(recovery)
        if is_whole and not staged:
            return dataclasses.replace(recovery, action=Action.FINISH)
        if why := replacements.blocker(server.instance):
            raise Refused(why)
        if server.uuid not in self._node.tree.allocations:
            raise Refused("it has no allocation on its host; run nova-diskanti audit")
        new = {name: disks[name] for name in (*recovery.lost, *staged)}
        image = self._goal.image if ROOT in recovery.lost else None
        request = Request(server.uuid, new, {}, sorted(self._assumed), image)
        self._host.check(request)
        if (drives := self._free.take(server, disks, new)) is not None:
            request = dataclasses.replace(request, drives=drives)
            return dataclasses.replace(recovery, action=Action.REPLACE, request=request)
        return dataclasses.replace(
            recovery,
            action=Action.MIGRATE,
            request=request,
            target=self._other_host(server),
        )

    def _require_named_and_lost(self, recovery: Recovery) -> None:
        """Refuse unless each disk either works or may be replaced."""
        for name, disk in sorted(recovery.disks.items()):
            drive = self._names.get(disk.drive or "", disk.drive)
            if name in recovery.lost:
                if not self._is_hit(disk):
                    raise Refused(f"{name} is lost too; add --drive {drive}")
            elif self._is_hit(disk) or not disk.is_usable:
                if disk.drive in self._state.working_drives:
                    drive = disk.drive
                raise Refused(
                    f"{name} {_NOT_LOST[disk.condition]}, or give it up with "
                    f"--drive {drive} --assume-lost"
                )

    def _other_host(self, server: Server) -> str:
        short = f"no drive of {self._goal.host} fits its new disks"
        if server.vm_state in (vm_states.SHELVED, vm_states.SOFT_DELETED):
            raise Refused(
                f"{short}, and Nova migrates no server that is {server.vm_state}; add "
                "a drive, or make room on one"
            )
        try:
            return self._cloud.nodes[self._targets.choose(server)].host
        except NoHost as error:
            raise Refused(
                f"{short}, and no other host can take it ({error}); add a drive, or "
                "make room"
            ) from None


def _find_node(cloud: Cloud, name: str) -> Node:
    if name not in cloud.nodes:
        if cloud.unread_cells:
            raise DiskantiError(
                f"no host {name!r} is in the cells that answer; check the database of "
                f"cell {', '.join(cloud.unread_cells)}"
            )
        raise InvalidProblem(
            f"there is no host {name!r}{suggestion(name, cloud.nodes)}"
        )
    node = cloud.nodes[name]
    if not node.tree.drives:
        raise InvalidProblem(
            f"host {name} reports no drives, so it does not run diskanti.Driver"
        )
    if not node.up:
        raise DiskantiError(
            f"nova-compute is down on host {name}; start it, if need be with the dead "
            "drive left out of [diskanti] drives"
        )
    return node


def _find_server(servers: Sequence[Server], text: str, host: str) -> Server:
    # A tenant can name a server after another's UUID.
    found = [one for one in servers if one.uuid == text]
    found = found or [one for one in servers if one.name == text]
    if not found:
        raise InvalidProblem(f"--server: host {host} has no server {text!r}")
    if len(found) > 1:
        raise InvalidProblem(f"--server: several are named {text!r}; give the UUID")
    return found[0]
