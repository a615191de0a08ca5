"""A plan and its results, for people and as JSON."""

import json
import textwrap
from collections.abc import Mapping

from nova.compute import vm_states

from nova_diskanti.cloud.api import Json
from nova_diskanti.cloud.disks import ROOT
from nova_diskanti.cloud.replacements import AT_REST
from nova_diskanti.files.text import columns, counted, printable
from nova_diskanti.recovery.plan import Action, Plan, Recovery

#: For each server that was acted on, why that failed; None if it did not.
Results = Mapping[str, str | None]

_STOPPING = {
    vm_states.PAUSED: "It is unpaused and stopped",
    vm_states.SUSPENDED: "It is stopped, loses its saved memory,",
    vm_states.RESCUED: "It is stopped, loses its rescue disk,",
}


def title(recovery: Recovery) -> str:
    return printable(f"{recovery.server.name} ({recovery.server.uuid})")


def plan_table(plan: Plan) -> str:
    if not plan.recoveries:
        return f"No server on {plan.host.name} has a disk to replace."
    blocks = [_block(plan, one) for one in plan.recoveries]
    left = sum(one.action is Action.NONE for one in plan.recoveries)
    total = f"{counted(len(blocks), 'server')} hit on {plan.host.name}"
    return "\n\n".join([*blocks, f"{total}; {len(blocks) - left:,} can be recovered."])


def results_text(plan: Plan, results: Results) -> str:
    lines = [
        f"{title(one)} is not recovered: {printable(why)}"
        for one in plan.recoveries
        if (why := results.get(one.server.uuid))
    ]
    done = sum(why is None for why in results.values())
    summary = f"Recovered {done:,} of {counted(len(plan.recoveries), 'server')}."
    if lines:
        summary += " Correct the cause, then run the same command again."
    return "\n".join([*lines, summary])


def to_json(plan: Plan, results: Results) -> str:
    servers = [_server(plan, one, results) for one in plan.recoveries]
    return json.dumps({"host": plan.host.name, "servers": servers}, indent=2)


def _block(plan: Plan, recovery: Recovery) -> str:
    server = recovery.server
    lines = [_steps(recovery)]
    if rows := [
        (one["name"], one["drive"] or "-", one["condition"], _fate(recovery, one))
        for one in _disks(plan, recovery)
    ]:
        lines.insert(0, columns(("DISK", "DRIVE", "FILE", "PLAN"), rows))
    project = printable(server.instance.project_id)
    heading = f"{title(recovery)}, project {project}, {server.vm_state}"
    return heading + "\n" + textwrap.indent("\n".join(lines), "  ")


def _fate(recovery: Recovery, disk: Json) -> str:
    request = recovery.request
    if not request:
        return "lost" if disk["lost"] else "-"
    if disk["name"] not in request.disks:
        return f"copy to host {recovery.target}" if recovery.target else "keep"
    where = disk["new_drive"] or f"host {recovery.target}"
    if not disk["lost"]:
        return f"copy to {where}"
    return (
        f"REPLACE: {'from the image' if disk['name'] == ROOT else 'blank'}, on {where}"
    )


def _steps(recovery: Recovery) -> str:
    state = recovery.server.vm_state or ""
    if recovery.reason:
        return printable(f"Cannot be recovered: {recovery.reason.rstrip('.')}.")
    if recovery.action is Action.FINISH:
        start = ", and started" if recovery.start else ""
        return f"No disk is replaced. An interrupted recovery is finished{start}."
    if state in AT_REST:
        return "It is started." if recovery.start else f"It stays {state}."
    end = "started again" if recovery.start else "stays stopped"
    return f"{_STOPPING.get(state, 'It is stopped')} and {end}."


def _server(plan: Plan, recovery: Recovery, results: Results) -> Json:
    server = recovery.server
    return {
        "id": server.uuid,
        "name": server.name,
        "project": server.instance.project_id,
        "state": server.vm_state,
        "action": recovery.action,
        "target_host": recovery.target,
        "start": recovery.start,
        "disks": _disks(plan, recovery),
        "recovered": results.get(server.uuid, "") is None,
        "reason": recovery.reason or results.get(server.uuid),
    }


def _disks(plan: Plan, recovery: Recovery) -> list[Json]:
    new = recovery.request.drives if recovery.request else {}

    def name_of(drive: str | None) -> str | None:
        return drive and plan.drive_names.get(drive, drive)

    return [
        {
            "name": name,
            "drive": name_of(disk.drive),
            "file": disk.file,
            "condition": disk.condition,
            "lost": name in recovery.lost,
            "new_drive": name_of(new.get(name)),
        }
        for name, disk in sorted(recovery.disks.items())
    ]
