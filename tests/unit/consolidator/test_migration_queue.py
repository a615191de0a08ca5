import pytest

from nova_diskanti.consolidator.migration_queue import MigrationQueue
from nova_diskanti.model import (
    Across,
    Flavor,
    Group,
    Host,
    Instance,
    Move,
    Policy,
    Problem,
)

FLAVORS = {"f": Flavor("f", 1, 1, (60, 10))}
HOSTS = {name: Host(name, 8, 8, (100, 100)) for name in "abcde"}


def queue_of(*moves):
    first = {move.instance: move.source for move in reversed(moves)}
    instances = tuple(Instance(i, "f", host, (0, 1)) for i, host in first.items())
    return MigrationQueue(Problem(FLAVORS, HOSTS, instances=instances), moves)


def started(queue, most=9, per_host=9):
    while move := queue.ready(most, per_host):
        queue.running.append(move)
    return [move.instance for move in queue.running]


def test_a_move_waits_for_the_one_that_makes_its_room_and_others_pass_it():
    room = Move("x", "a", "b", (0, 1))
    queue = queue_of(room, Move("y", "c", "a", (0, 1)), Move("z", "d", "e", (0, 1)))
    assert started(queue) == ["x", "z"]
    assert queue.finish(room, (0, 1))
    assert started(queue) == ["z", "y"]


def test_an_instance_makes_one_move_at_a_time():
    queue = queue_of(Move("x", "a", "b", (0, 1)), Move("x", "b", "c", (0, 1)))
    assert started(queue) == ["x"]


def test_limits_in_all_and_per_host():
    moves = [Move(i, s, t, (0, 1)) for i, s, t in ("xae", "ybe", "zcd")]
    assert started(queue_of(*moves), most=2) == ["x", "y"]
    assert started(queue_of(*moves), per_host=1) == ["x", "z"]


def test_disks_on_other_drives_matter_only_if_the_rest_needs_those():
    first, swapped = Move("x", "a", "c", (0, 1)), (1, 0)
    assert queue_of(first, Move("y", "b", "d", (1, 0))).finish(first, swapped)
    assert not queue_of(first, Move("y", "b", "c", (1, 0))).finish(first, swapped)


def test_another_number_of_disks_voids_the_plan():
    move = Move("x", "a", "c", (0, 1))
    assert not queue_of(move).finish(move, (0,))


@pytest.mark.parametrize(
    ("across", "at_once"), [(Across.HOST, "xy"), (Across.RACK, "x"), (Across.ZONE, "x")]
)
def test_a_member_enters_a_rack_or_zone_only_after_the_other_has_left(across, at_once):
    places = dict(zip("abcd", "1123", strict=True))
    problem = Problem(
        {"f": Flavor("f", 1, 1)},
        {name: Host(name, 8, 8, rack=at, zone=at) for name, at in places.items()},
        {"g": Group("g", Policy.ANTI_AFFINITY, across=across)},
        (Instance("x", "f", "a", group="g"), Instance("y", "f", "c", group="g")),
    )
    leaving = Move("x", "a", "d", ())
    queue = MigrationQueue(problem, (leaving, Move("y", "c", "b", ())))
    assert started(queue) == list(at_once)
    assert queue.finish(leaving, ())
    assert started(queue) == ["y"]


def test_a_disk_on_the_drive_meant_for_a_dedicated_one_voids_the_plan():
    alone = Flavor("alone", 1, 1, (10,), dedicated=frozenset({0}))
    problem = Problem(
        {"alone": alone, "small": Flavor("small", 1, 1, (10,))},
        HOSTS,
        instances=(
            Instance("x", "small", "a", (0,)),
            Instance("y", "alone", "b", (0,)),
        ),
    )
    moves = Move("x", "a", "c", (0,)), Move("y", "b", "c", (1,))
    assert MigrationQueue(problem, moves).finish(moves[0], (0,))
    assert not MigrationQueue(problem, moves).finish(moves[0], (1,))
