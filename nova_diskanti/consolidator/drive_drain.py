"""What a drain of one drive adds to a reading and to its plans."""

import dataclasses
from collections.abc import Collection

from nova_diskanti.collector import migration_blockers, problem
from nova_diskanti.collector.records import Drive
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.exception import InvalidProblem
from nova_diskanti.model import Consolidation, Instance, Stay


def find(cloud: Reading, host: str, wanted: str) -> Drive:
    try:
        return cloud.nodes[host].tree.find_drive(wanted)
    except InvalidProblem as error:
        raise InvalidProblem(f"--drive on host {host!r}: {error}") from None


def with_drive_moves(cloud: Reading, host: str) -> Reading:
    """Let a host's servers change drives, also those that may go to no other host."""
    node = cloud.nodes[host]

    def may_change(one: Instance) -> bool:
        server = cloud.servers[one.name]
        return not (
            migration_blockers.of_drive_move(server, node, host)
            or problem.allocation_fault(server, node)
        )

    here = (one for one in cloud.problem.instances if one.host == host)
    names = frozenset(one.name for one in here if may_change(one))
    # The driver that reports this inventory is the one that moves disks.
    if not node.tree.capacity.dedicated:
        why = f"{host} has an older diskanti.Driver, which moves no disk between drives"
        return dataclasses.replace(cloud, drive_refusals=dict.fromkeys(names, why))
    instances = tuple(
        dataclasses.replace(one, movable=True, hosts=frozenset())
        if one.name in names and not one.movable
        else one
        for one in cloud.problem.instances
    )
    posed = dataclasses.replace(cloud.problem, instances=instances)
    return dataclasses.replace(cloud, problem=posed, drive_moves=names)


def explained(
    cloud: Reading, plan: Consolidation, host: str, drive: Drive
) -> Consolidation:
    """Return a plan whose stays are all that it leaves on the drive, and say why."""
    stays = [
        dataclasses.replace(stay, reason=f"{stay.reason}; and {refusal}")
        if (refusal := cloud.drive_refusals.get(stay.instance))
        else stay
        for stay in plan.stays
    ]
    known = {one.instance for one in plan.stays} | {one.instance for one in plan.moves}
    return dataclasses.replace(plan, stays=(*stays, *left(cloud, host, drive, known)))


def left(cloud: Reading, host: str, drive: Drive, known: Collection[str]) -> list[Stay]:
    """Return the consumers on a drive but the ``known``, such as builds and resizes."""
    tree = cloud.nodes[host].tree
    if drive not in tree.drives:
        return []  # Placement lets a provider go only once nothing is allocated on it.
    why = (
        f"it still has an allocation on drive {tree.drive_name(drive)}; drain again "
        "once any build or move has ended and any resize is confirmed, and if it "
        "stays, run `nova-diskanti audit`"
    )
    return [
        Stay(consumer, host, why)
        for consumer, held in sorted(tree.allocations.items())
        if drive.uuid in held.gb_by_drive and consumer not in known
    ]
