"""A consolidation or a drain, as JSON and as a table for people."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator

from nova_diskanti.files.plan import MOST_LISTED, json_document
from nova_diskanti.files.text import columns, counted, figure, in_rack, on_drives, some
from nova_diskanti.model import Consolidation, Problem, Status, Stay


def moves_json(plan: Consolidation, problem: Problem | None = None) -> str:
    """With the problem, a move to a host whose drives have names lists those too."""
    moves = []
    for m in plan.moves:
        move = {
            "instance": m.instance,
            "from": m.source,
            "to": m.target,
            "disks": m.disks,
        }
        if problem and (names := problem.hosts[m.target].drive_names):
            move["drives"] = [names[drive] for drive in m.disks]
        moves.append(move)
    return json_document(
        status=plan.status,
        cost_before=plan.cost_before,
        cost=plan.cost,
        bound=plan.bound,
        copied_gb=plan.copied_gb,
        moves=moves,
        emptied=list(plan.emptied),
        stays=[vars(stay) for stay in plan.stays],
    )


def moves_table(problem: Problem, plan: Consolidation, *, full: bool = False) -> str:
    """Return the moves in order, what stays and why, and the cost last."""
    parts = []
    if plan.moves:
        listed = itertools.islice(steps(problem, plan), None if full else MOST_LISTED)
        rows = [(str(number), *step) for number, step in enumerate(listed, 1)]
        table = columns(("STEP", "INSTANCE", "FROM", "TO", "DISKS ON DRIVES"), rows)
        if more := len(plan.moves) - len(rows):
            table += f"\n(and {more:,} more; --full lists every move)"
        parts.append(table)
    if plan.stays:
        parts.append(columns(("HOST KEPT ON", "BY", "BECAUSE"), kept_on(plan.stays)))

    done = "No moves."
    if plan.moves:
        done = counted(len(plan.moves), "move")
        if within := drive_moves(plan):
            done += f" ({within:,} between drives of one host)"
        done += f", copying {plan.copied_gb:,} GB"
        if plan.emptied:
            done += f"; {counted(len(plan.emptied), 'host')} emptied: "
            done += some(list(plan.emptied))
        done += "."
    cost = f"Cost {figure(plan.cost_before)} before, {figure(plan.cost)} after"
    if plan.status is Status.OPTIMAL:
        cost += ": optimal"
    elif plan.bound:
        cost += f": feasible, bound {figure(plan.bound)}"
    return "\n\n".join([*parts, f"{done}\n{cost}."])


def drive_moves(plan: Consolidation) -> int:
    return sum(move.source == move.target for move in plan.moves)


def steps(problem: Problem, plan: Consolidation) -> Iterator[tuple[str, str, str, str]]:
    """Yield each move in words: its instance, source, target, and the disks copied."""
    flavors = {one.name: problem.flavors[one.flavor] for one in problem.instances}
    drives = {one.name: one.disks for one in problem.instances}
    for move in plan.moves:
        source, target = problem.hosts[move.source], problem.hosts[move.target]
        before = drives[move.instance] if source is target else ()
        drives[move.instance] = move.disks
        disks = on_drives(flavors[move.instance], target, move.disks, before)
        yield move.instance, in_rack(source), in_rack(target), disks


def kept_on(stays: Iterable[Stay]) -> list[tuple[str, str, str]]:
    """Return each host that stays in use, by which instances, and why."""
    alike = defaultdict(list)
    for stay in stays:
        alike[stay.host, stay.reason].append(stay.instance)
    return [(host, some(names), why) for (host, why), names in alike.items()]
