"""Who is blamed for failed moves, for how long, and in what order plans try them."""

import uuid

import pytest
from nova.conf import CONF
from oslo_config import fixture
from oslo_utils import fixture as time_fixture

from nova_diskanti import conf
from nova_diskanti.cloud.migration_journal import JournalEntry
from nova_diskanti.collector.records import Node, Server
from nova_diskanti.consolidator.backoff import PREFIX, Backoff
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.model import Flavor, Host, Instance, Problem

DAY = 86400
#: Two servers on each of the hosts a, b and c. x and y are empty.
ON = {str(uuid.UUID(int=n)): host for n, host in enumerate("aabbcc")}
A1, A2, B1, B2, C1, C2 = ON
CLOUD = Reading(
    Problem(
        {"f": Flavor("f", 1, 1)},
        {name: Host(name, 8, 8) for name in "abcxy"},
        instances=tuple(Instance(s, "f", ON[s], hosts=frozenset("xy")) for s in ON),
    ),
    None,
    {name: Node(name, name, name) for name in "abcxy"},
    dict.fromkeys(ON, Server("", "active")),
)


class Traits(set):
    """Placement's custom traits. Each use is by a new process."""

    create_trait, delete_trait = set.add, set.discard

    def traits(self, prefix):
        return [trait for trait in self if trait.startswith(prefix)]

    def fail(self, server, target):
        Backoff(self).failed(JournalEntry.of(server, 0, False, target), ON[server])

    def waits(self):
        found = Backoff(self).waits(CLOUD)
        return {(wait.kind, wait.name): bool(wait.until) for wait in found}


@pytest.fixture
def clock():
    conf.register_opts(CONF)
    with time_fixture.TimeFixture() as frozen:
        yield frozen.advance_time_seconds


def test_the_wait_doubles_up_to_a_limit(clock):
    traits = Traits()
    for days in (1, 2, 4, 8, 8):
        traits.fail(A1, "x")
        clock(days * DAY - 2)
        assert traits.waits() == {("server", A1): True}
        clock(4)
        assert traits.waits() == {("server", A1): False}


def test_a_host_is_blamed_for_several_servers_and_cleared_by_a_success(clock):
    traits = Traits()
    for server in (A1, B1):
        traits.fail(server, "x")
    servers = {("server", A1): True, ("server", B1): True}
    assert traits.waits() == servers | {("target", "x"): False}
    for server in (A2, C1):
        traits.fail(server, "x")
    assert traits.waits()["target", "x"]
    assert [name for kind, name in traits.waits() if kind == "source"] == ["a"]

    Backoff(traits).succeeded(JournalEntry.of(A2, 0, False, "x"), "a")

    assert traits.waits() == servers | {("server", C1): True}


def test_what_has_failed_is_tried_last_and_only_a_drain_does_not_wait(clock):
    traits = Traits()
    for server in (A1, B1):
        traits.fail(server, "x")

    def choices(server, drain):
        found = []
        for problem in Backoff(traits).problems(CLOUD, drain=drain):
            (one,) = (i for i in problem.instances if i.name == server)
            hosts = (h for h in one.hosts if one.movable and problem.hosts[h].enabled)
            found.append("".join(sorted(hosts)))
        return list(dict.fromkeys(found))

    assert choices(C1, drain=False)[0] == "y"
    assert set(choices(C1, drain=False)) == {"y", "xy"}
    assert choices(A1, drain=False) == [""]
    assert choices(A1, drain=True) == ["", "y", "xy"]
    clock(DAY + 1)
    assert choices(A1, drain=False) == ["", "y", "xy"]


def test_old_failures_are_deleted_and_a_stray_trait_is_left(clock):
    traits = Traits({f"{PREFIX}STRAY"})
    traits.fail(A1, "x")
    clock(16 * DAY + 1)
    traits.fail(B1, "y")
    Backoff(traits).delete_expired()
    assert len(traits) == 1 + 3

    with fixture.Config(CONF) as options:
        options.config(failure_backoff=0, group="diskanti_consolidator")
        traits.fail(C1, "x")
        Backoff(traits).delete_expired()
    assert traits == {f"{PREFIX}STRAY"}
