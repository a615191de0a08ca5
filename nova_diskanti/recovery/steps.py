"""Carrying out one server's recovery. Each step looks first, so any can be repeated."""

import time
from collections.abc import Callable

from nova.compute import vm_states

from nova_diskanti.cloud import down_cells, replacements
from nova_diskanti.cloud.api import Api, Json
from nova_diskanti.cloud.host_calls import Refused
from nova_diskanti.exception import DiskantiError
from nova_diskanti.recovery.host import Host
from nova_diskanti.recovery.plan import Recovery

_STATE = "OS-EXT-STS:vm_state"
_TASK = "OS-EXT-STS:task_state"
_HOST = "OS-EXT-SRV-ATTR:host"
_POLL_SECONDS = 0.05, 2


class StepFailed(DiskantiError):
    """Nova did not do as it was asked."""


class Steps:
    def __init__(
        self, api: Api, host: Host, recovery: Recovery, say: Callable[[str], None]
    ) -> None:
        self._api, self._host, self._recovery, self._say = api, host, recovery, say
        self._uuid = recovery.server.uuid

    def run(self) -> None:
        recovery, start = self._recovery, self._recovery.start
        if request := recovery.request:
            start = self._host.begin(request)
            self._stop()
            self._say("replacing " + ", ".join(sorted(request.disks)))
            try:
                self._host.replace(request)
            except Refused:
                self._restart_if_intact(start)
                raise
        if recovery.target:
            self._migrate(recovery.target)
        if recovery.target or recovery.was_staged:
            self._confirm()
        if start:
            self._start()
        self._host.end(self._uuid)

    def _stop(self) -> None:
        state = self._idle()[_STATE]
        if state in replacements.AT_REST:
            return
        self._say("stopping")
        if state == vm_states.PAUSED:
            # So that the guest can flush its caches to the disks that survive.
            state = self._act("unpause")[_STATE]
        if state not in (vm_states.ACTIVE, vm_states.ERROR):
            # Nova stops no other, and neither resumes nor unrescues without the disk.
            self._act("os-resetState", {"state": "error"})
        self._require(self._act("os-stop"), vm_states.STOPPED, "stop")

    def _restart_if_intact(self, start: bool) -> None:
        """Undo the stop of a server whose drive has come back since the plan."""
        disks = self._host.inspect().disks.get(self._uuid, {})
        planned = {one.file for one in self._recovery.disks.values()}
        readable = replacements.Condition.READABLE
        if planned == {one.file for one in disks.values() if one.condition is readable}:
            if start:
                self._start()
            self._host.end(self._uuid)

    def _migrate(self, target: str) -> None:
        self._say(f"migrating to {target}")
        server = self._act("migrate", {"host": target})
        if server[_HOST] == self._host.name:
            raise StepFailed(
                f"Nova did not migrate it to {target}, and it is stopped, with its new "
                f"disks in the instance folder; {self._see_events()}"
            )

    def _confirm(self) -> None:
        """Confirm a migration off the host, but no resize that the owner has begun."""
        if self._idle()[_STATE] != vm_states.RESIZED:
            return
        found = self._api.listing(
            "/os-migrations", "migrations", instance_uuid=self._uuid
        )
        latest = max(found, key=lambda migration: migration["id"])
        ours = "migration", self._host.name
        if (latest["migration_type"], latest["source_compute"]) != ours:
            return
        self._say("confirming the migration")
        if latest["status"] == "finished":
            self._act("confirmResize")
        self._wait(lambda server: server[_STATE] != vm_states.RESIZED)

    def _start(self) -> None:
        state = self._idle()[_STATE]
        if state in (vm_states.STOPPED, vm_states.ERROR):
            self._say("starting")
            if state == vm_states.STOPPED:
                server = self._act("os-start")
            else:
                server = self._act("reboot", {"type": "HARD"})
            self._require(server, vm_states.ACTIVE, "start")

    def _act(self, action: str, body: Json | None = None) -> Json:
        """Ask for an action, and return the server once it has no task."""
        path = f"/servers/{self._uuid}/action"
        self._api.request("compute", "POST", path, {action: body})
        return self._idle()

    def _idle(self) -> Json:
        return self._wait(lambda server: not server[_TASK])

    def _wait(self, is_done: Callable[[Json], bool]) -> Json:
        """Wait for as long as the server's host is up: a copy can take hours."""
        pause, longest = _POLL_SECONDS
        while not is_done(server := down_cells.server(self._api, self._uuid)):
            if server.get("host_status") in ("DOWN", "UNKNOWN"):
                raise StepFailed(f"nova-compute is down on {server[_HOST]}; start it")
            time.sleep(pause)
            pause = min(pause * 1.5, longest)
        return server

    def _require(self, server: Json, state: str, verb: str) -> None:
        if server[_STATE] != state:
            raise StepFailed(
                f"Nova did not {verb} it, and it is {server['status']}; "
                + self._see_events()
            )

    def _see_events(self) -> str:
        return f"see openstack server event list {self._uuid}"
