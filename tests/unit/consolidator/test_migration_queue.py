from nova_diskanti.consolidator.migration_queue import MigrationQueue
from nova_diskanti.model import Flavor, Host, Instance, Move, Problem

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
    assert queue.finish(room, {0: 60, 1: 10})
    assert started(queue) == ["z", "y"]


def test_an_instance_makes_one_move_at_a_time():
    queue = queue_of(Move("x", "a", "b", (0, 1)), Move("x", "b", "c", (0, 1)))
    assert started(queue) == ["x"]


def test_limits_in_all_and_per_host():
    moves = [Move(i, s, t, (0, 1)) for i, s, t in ("xae", "ybe", "zcd")]
    assert started(queue_of(*moves), most=2) == ["x", "y"]
    assert started(queue_of(*moves), per_host=1) == ["x", "z"]


def test_disks_on_other_drives_matter_only_if_the_rest_needs_those():
    first, swapped = Move("x", "a", "c", (0, 1)), {1: 60, 0: 10}
    assert queue_of(first, Move("y", "b", "d", (1, 0))).finish(first, swapped)
    assert not queue_of(first, Move("y", "b", "c", (1, 0))).finish(first, swapped)


def test_disks_of_other_sizes_void_the_plan():
    move = Move("x", "a", "c", (0, 1))
    assert not queue_of(move).finish(move, {0: 70})
