from nova_diskanti.consolidator.migration_queue import Itinerary
from nova_diskanti.model import Flavor, Host, Instance, Move, Problem

FLAVORS = {"f": Flavor("f", 1, 1, (60, 10))}
HOSTS = {name: Host(name, 8, 8, (100, 100)) for name in "abcde"}


def itinerary(*moves):
    first = {move.instance: move.source for move in reversed(moves)}
    instances = tuple(Instance(i, "f", host, (0, 1)) for i, host in first.items())
    return Itinerary(Problem(FLAVORS, HOSTS, instances=instances), moves)


def started(trip, most=9, per_host=9):
    while move := trip.ready(most, per_host):
        trip.running.append(move)
    return [move.instance for move in trip.running]


def test_a_move_waits_for_the_one_that_makes_its_room_and_others_pass_it():
    room = Move("x", "a", "b", (0, 1))
    trip = itinerary(room, Move("y", "c", "a", (0, 1)), Move("z", "d", "e", (0, 1)))
    assert started(trip) == ["x", "z"]
    assert trip.land(room, {0: 60, 1: 10})
    assert started(trip) == ["z", "y"]


def test_an_instance_makes_one_move_at_a_time():
    trip = itinerary(Move("x", "a", "b", (0, 1)), Move("x", "b", "c", (0, 1)))
    assert started(trip) == ["x"]


def test_limits_in_all_and_per_host():
    moves = [Move(i, s, t, (0, 1)) for i, s, t in ("xae", "ybe", "zcd")]
    assert started(itinerary(*moves), most=2) == ["x", "y"]
    assert started(itinerary(*moves), per_host=1) == ["x", "z"]


def test_disks_on_other_drives_matter_only_if_the_rest_needs_those():
    first, swapped = Move("x", "a", "c", (0, 1)), {1: 60, 0: 10}
    assert itinerary(first, Move("y", "b", "d", (1, 0))).land(first, swapped)
    assert not itinerary(first, Move("y", "b", "c", (1, 0))).land(first, swapped)


def test_disks_of_other_sizes_void_the_plan():
    move = Move("x", "a", "c", (0, 1))
    assert not itinerary(move).land(move, {0: 70})
