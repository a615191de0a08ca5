"""Asking a host to move a server's disks to other drives of that host.

The host does all of it: it claims the new drives, copies the disks in the background,
and frees the old drives. It ends the move whether or not anyone asks again. Each call
here returns at once, may be repeated, and raises as ``host_calls.call`` does.
"""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from nova_diskanti.cloud import host_calls

TARGET = host_calls.target("drive-moves")
#: The states of a server whose disks can move.
VM_STATES = ("active", "paused", "stopped")
#: The name of a move in the server's list of actions.
ACTION = "diskanti_move_disk"


class State(enum.StrEnum):
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"


@dataclass(frozen=True)
class Status:
    """A move. Once it has ended, the server's allocation and task state are final."""

    id: str
    state: State
    #: The ID of each new drive, by that of the old one.
    drives: dict[str, str]
    copied_bytes: int = 0
    total_bytes: int = 0
    #: Why it failed.
    reason: str = ""

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self) | {"state": str(self.state)}

    @classmethod
    def from_json(cls, reply: Mapping[str, Any]) -> Self:
        known = {field.name: reply[field.name] for field in dataclasses.fields(cls)}
        known["state"] = State(known["state"])
        return cls(**known)


def start(
    context: Any, host: str, server: str, move_id: str, drives: Mapping[str, str]
) -> Status:
    """Move what a server has on each key of ``drives`` to its value, both drive IDs.

    ``move_id`` is a UUID of the caller's. If the server's last move has it, that move's
    status is returned and nothing starts. After Refused, nothing has changed.
    """
    arguments = {"server": server, "move_id": move_id, "drives": dict(drives)}
    return Status.from_json(_call(context, host, "start", arguments))


def status(context: Any, host: str, server: str) -> Status | None:
    """Return a server's last move, or None if the host has no record of one."""
    reply = _call(context, host, "status", {"server": server})
    return Status.from_json(reply) if reply else None


def abort(context: Any, host: str, server: str, move_id: str) -> None:
    """Ask that a move be undone. One that is already switching drives completes."""
    _call(context, host, "abort", {"server": server, "move_id": move_id})


def _call(context: Any, host: str, method: str, arguments: Mapping[str, Any]) -> Any:
    return host_calls.call(context, host, TARGET, method, **arguments)
