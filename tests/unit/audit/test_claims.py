"""Allocations that the audit must not report, or must not hand to a server."""

from nova_diskanti.audit.findings import Release
from nova_diskanti.collector.records import Migration

from .test_judging import GOOD, claim, judge, server


def test_a_migrations_allocation_on_another_host_does_not_replace_the_servers():
    held = {"s": {"A": claim(**GOOD)}, "m": {"B": claim()}}
    migrations = {"m": Migration("s", "error", undone=True)}
    assert judge(server(), held, migrations=migrations) == [("leaked-claim", Release())]


def test_a_server_that_was_never_launched_needs_no_allocation():
    assert judge(server(launched=False), {}) == []
    assert judge(server(), {}) == [("missing-claim", None)]


def test_a_long_build_with_no_allocation_is_not_stuck():
    waiting = server(host=None, node=None, busy="scheduling", waited=61)
    assert judge(waiting, {}) == [("in-flight", None)]
    assert judge(waiting, {"s": {"A": claim()}}) == [("stuck-build", None)]
