"""Emptying one drive: by drive moves where they fit, and by migrations otherwise."""

from collections import defaultdict
from collections.abc import Sequence

from nova_diskanti.engine.migration import drive_moves
from nova_diskanti.engine.migration.draining import OVER_BUDGET, migrate, plan_places
from nova_diskanti.engine.migration.drive_program import Choice, DriveProgram
from nova_diskanti.engine.migration.simulated_cloud import SimulatedCloud
from nova_diskanti.engine.search import Search
from nova_diskanti.model import Instance, Move

#: How many failed choices are ruled out one by one, before all that are like them.
#: With more instances than the second figure, too many choices are alike to try that.
_EXACT_ROUNDS, _MAX_EXACT_INSTANCES = 12, 6


def empty_drive(
    cloud: SimulatedCloud, host: str, drive: int, search: Search
) -> dict[str, str]:
    """Move what can be moved off a drive. Return why the other instances stay."""
    leaving = _on_drive(cloud, host, drive)
    over_budget: set[str] = set()
    if any(map(cloud.may_change_drives, leaving)):
        brief = search.within(0.7 * search.stop.remaining, None)
        over_budget = _redo_within_budget(
            cloud, _best_moves(cloud, leaving, drive, brief)
        )

    # What is left may fit by now, or may migrate by displacing other instances, which
    # leaves room on the host once more.
    over_budget |= _move_singly(cloud, host, drive)
    why_not = migrate(cloud, _on_drive(cloud, host, drive), search)
    over_budget |= _move_singly(cloud, host, drive)
    reasons = {}
    for instance in _on_drive(cloud, host, drive):
        name = instance.name
        why = reasons[name] = why_not[name]
        if name in over_budget:
            reasons[name] = OVER_BUDGET
        elif why != OVER_BUDGET and cloud.may_change_drives(instance):
            shortage = drive_moves.shortage(cloud, instance, drive)
            reasons[name] = f"{shortage}, and it cannot migrate: {why}"
    return reasons


def _on_drive(cloud: SimulatedCloud, host: str, drive: int) -> list[Instance]:
    return cloud.largest_first(one for one in cloud.on(host) if drive in one.disks)


def _move_singly(cloud: SimulatedCloud, host: str, drive: int) -> set[str]:
    """Make each drive move that fits. Return those that only the budget forbids."""
    over_budget = set()
    for instance in _on_drive(cloud, host, drive):
        length = len(cloud.moves)
        drive_moves.move_off_drive(cloud, instance, drive)
        if not cloud.within_budget:
            cloud.undo(length)
            over_budget.add(instance.name)
    return over_budget


def _best_moves(
    cloud: SimulatedCloud, leaving: Sequence[Instance], drive: int, search: Search
) -> list[Move]:
    """Return the moves that leave the fewest, then migrate the fewest, unmade."""
    host, flavors = leaving[0].host, cloud.problem.flavors

    def rank() -> tuple[int, int, int]:
        migrations = sum(move.target != host for move in cloud.moves)
        return len(_on_drive(cloud, host, drive)), migrations, cloud.copied_gb

    def gb_on_drive(one: Instance) -> int:
        disks = zip(one.disks, flavors[one.flavor].disks_gb, strict=True)
        return sum(gb for index, gb in disks if index == drive)

    for one in sorted(leaving, key=gb_on_drive, reverse=True):
        drive_moves.move_off_drive(cloud, one, drive)
    _try_migrations(cloud, cloud.movable(_on_drive(cloud, host, drive)), search)
    best_rank, best = rank(), cloud.undo(0)
    # The program is far smaller while the instances' other disks stay where they are.
    for others_move in sorted({False, *(len(one.disks) > 1 for one in leaving)}):
        if best_rank <= (0, 0, sum(map(gb_on_drive, leaving))):
            break
        program = DriveProgram(cloud, leaving, drive)
        if not others_move:
            program.keep_other_disks()
        if _follow_program(cloud, program, search) and rank() < best_rank:
            best_rank, best = rank(), list(cloud.moves)
        cloud.undo(0)
    return best


def _follow_program(
    cloud: SimulatedCloud, program: DriveProgram, search: Search
) -> bool:
    """Make the moves of the program's best choice that can be made, if one is found."""
    exact_rounds = _EXACT_ROUNDS if program.size <= _MAX_EXACT_INSTANCES else 0
    for number in range(exact_rounds + 4):
        cloud.undo(0)
        # Leave time to try the choice, and to make another.
        part = search.within(search.stop.remaining / 2, None)
        if part.stop.expired or (choice := program.solve(part)) is None:
            break
        exact, migrating = number < exact_rounds, choice.migrating
        if unplaced := _try_migrations(cloud, migrating, search):
            if exact:
                first = migrating.index(unplaced[0])
                program.rule_out(Choice(migrating[: first + 1], {}))
            else:
                program.migrate_only(set(migrating) - set(unplaced))
        elif not drive_moves.rearrange(cloud, choice.layouts):
            return True
        elif exact:
            program.rule_out(choice)
        else:
            program.keep_other_disks()
    return False


def _try_migrations(
    cloud: SimulatedCloud, instances: Sequence[Instance], search: Search
) -> list[Instance]:
    """Migrate those that fit, displacing nothing, and return the others."""
    places, _ = plan_places(cloud, instances, search)
    for one, place in places.items():
        if cloud.allows(one, *place):
            cloud.move(one, *place)
    left = [one for one in instances if one.name in cloud.by_host[one.host]]
    for one in [one for one in left if one in places]:
        for target in sorted(cloud.targets, key=cloud.ledger.in_use, reverse=True):
            if (disks := cloud.fit(one, target)) is not None:
                cloud.move(one, target, disks)
                left.remove(one)
                break
    return left


def _redo_within_budget(cloud: SimulatedCloud, moves: Sequence[Move]) -> set[str]:
    """Make the moves, or those of whole instances. Return the instances left out."""
    cloud.redo(moves)
    if cloud.within_budget:
        return set()
    cloud.undo(0)
    waiting = defaultdict(list)
    for move in sorted(moves, key=lambda move: move.source != move.target):
        waiting[move.instance].append(move)
    # Twice, as a drive move may need the room that a migration leaves.
    for name in [*waiting, *waiting]:
        length = len(cloud.moves)
        for move in waiting.get(name, ()):
            instance = cloud.by_host[move.source][name]
            if not cloud.allows(instance, move.target, move.disks):
                break
            cloud.move(instance, move.target, move.disks)
        if cloud.within_budget and cloud.moves[length:] == waiting.get(name):
            del waiting[name]
        else:
            cloud.undo(length)
    return set(waiting)
