"""Schedulers' shares of the hosts on Redis."""

import logging
import random
import signal
import sys
import time
import traceback
import uuid

import pytest
from tooz.drivers.redis import RedisDriver

from nova_diskanti.cloud import coordination
from nova_diskanti.exception import DiskantiError
from nova_diskanti.scheduler import share
from tests.coordination.redis_server import PASSWORD, wait_until

_random = random.Random(0)
NODES = [str(uuid.UUID(int=_random.getrandbits(128))) for _ in range(10_000)]

MEMBER = """
import sys
if sys.argv[2] == "eventlet":
    import eventlet
    eventlet.monkey_patch()
import time
from nova_diskanti.scheduler.share import Share

member = Share(sys.argv[1])
member.start()
deadline = time.monotonic() + 10
while member.owns is None:
    assert time.monotonic() < deadline
    time.sleep(0.02)
print("ready", flush=True)
time.sleep(60)
"""

FORKS = """
import os, sys, time
from nova_diskanti.scheduler.share import Share

member = Share(sys.argv[1])
child = os.fork()
member.start()
deadline = time.monotonic() + 10
while member.members < 2 and time.monotonic() < deadline:
    time.sleep(0.02)
if child:
    print("ready" if member.members == 2 else "alone", flush=True)
    os.wait()
"""


@pytest.fixture
def join(server, monkeypatch):
    monkeypatch.setattr(share, "POLL_SECONDS", 0.1)
    monkeypatch.setattr(share, "RETRY_SECONDS", 0.1)
    made = []

    def join(count=1, **options):
        new = [share.Share(server.url(**options)) for _ in range(count)]
        made.extend(new)
        for member in new:
            member.start()
        return new

    yield join
    for member in made:
        member.stop()


def settle(members, count=None):
    count = count or len(members)
    wait_until(lambda: all(member.members == count for member in members))


def shares(members):
    """Return each member's nodes, after checking that every node has one owner."""
    owned = [set(filter(member.owns, NODES)) for member in members]
    assert sorted(node for nodes in owned for node in nodes) == sorted(NODES)
    return owned


def warnings(caplog):
    return [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING]


@pytest.mark.parametrize("count", [2, 5])
def test_shares_are_disjoint_whole_and_balanced(join, caplog, count):
    members = join(count)
    settle(members)
    for nodes in shares(members):
        assert len(nodes) / len(NODES) == pytest.approx(1 / count, abs=0.05)
    assert not warnings(caplog)


def test_owns_is_one_unchanging_object_for_each_membership(join):
    first, second = join(2)
    settle([first, second])
    owns = first.owns
    before = set(filter(owns, NODES))
    time.sleep(0.3)
    assert first.owns is owns
    settle([first, second, *join()])
    assert first.owns is not owns
    assert set(filter(first.owns, NODES)) < before
    assert set(filter(owns, NODES)) == before
    assert owns.cache_info().misses == len(NODES)
    assert set(filter(owns.__wrapped__, NODES)) == before


@pytest.mark.parametrize("url", [None, ""])
def test_no_url_means_no_share(url):
    share.require_usable(url)
    member = share.Share(url)
    member.stop()
    member.start()
    assert (member.members, member.owns) == (1, None)
    member.stop()


def test_workers_forked_from_one_share_are_separate_members(server, spawn):
    assert spawn(FORKS, server.url()).wait(15) == 0


@pytest.mark.parametrize("threads", ["native", "eventlet"])
def test_a_killed_members_share_is_taken_over(server, join, spawn, threads):
    members = join(2)
    process = spawn(MEMBER, server.url(membership_timeout=3), threads)
    settle(members, 3)
    owns = members[0].owns
    time.sleep(3.2)
    assert members[0].owns is owns
    process.kill()
    settle(members)
    assert set(filter(owns, NODES)) < shares(members)[0]


def test_the_default_timeout_is_the_stated_one(server, join):
    settle(join(2))
    key, _ = server.command("KEYS", "*beats*")
    wait_until(lambda: server.command("TTL", key) == share.MEMBERSHIP_SECONDS, 5)


def test_a_member_that_was_paused_rejoins(server, join, spawn):
    members = join()
    process = spawn(MEMBER, server.url(membership_timeout=0.5), "native")
    settle(members, 2)
    process.send_signal(signal.SIGSTOP)
    settle(members, 1)
    process.send_signal(signal.SIGCONT)
    settle(members, 2)


def test_a_stopped_member_leaves_at_once_and_can_start_again(join):
    members = stays, leaves = join(2, membership_timeout=60)
    settle(members)
    leaves.stop()
    leaves.stop()
    assert (leaves.members, leaves.owns) == (1, None)
    settle([stays])
    assert stays.owns is None
    leaves.start()
    settle(members)


def test_a_member_that_leaves_during_a_reading_is_no_outage(join, monkeypatch, caplog):
    read, gone = RedisDriver.get_member_capabilities, [b"gone"]

    def read_one_that_left(driver, group, member):
        return read(driver, group, gone.pop() if gone else member)

    monkeypatch.setattr(RedisDriver, "get_member_capabilities", read_one_that_left)
    settle(join(2))
    assert not gone
    assert not warnings(caplog)


def test_redis_down_at_the_start(server, join, caplog):
    server.kill()
    share.require_usable(server.url())
    members = join(2)
    wait_until(lambda: len(warnings(caplog)) == 2)
    time.sleep(0.4)
    assert [(m.members, m.owns) for m in members] == [(1, None)] * 2
    server.start()
    settle(members)
    assert len(warnings(caplog)) == 2
    assert "refused" in warnings(caplog)[0]
    assert "[diskanti] coordination_url" in warnings(caplog)[0]


def test_each_outage_is_logged_once_and_the_shares_return(server, join, caplog):
    members = join(2, timeout=60)
    settle(members)
    before = shares(members)

    server.kill()
    wait_until(lambda: all(member.owns is None for member in members))
    time.sleep(0.4)
    server.start()
    settle(members)
    assert len(warnings(caplog)) == 2

    server.command("FLUSHALL")
    wait_until(lambda: len(warnings(caplog)) == 4)
    settle(members)
    assert shares(members) == before
    assert len(warnings(caplog)) == 4


def test_redis_hangs(server, join, caplog):
    members = join(2, socket_timeout=1)
    settle(members)
    with server.hung():
        wait_until(lambda: len(warnings(caplog)) == 2)
        assert all(member.owns is None for member in members)
        time.sleep(1.5)
    settle(members)
    assert len(warnings(caplog)) == 2


def test_a_call_that_hangs_keeps_no_share_and_does_not_hold_up_stop(
    server, join, monkeypatch
):
    monkeypatch.setattr(share, "STOP_SECONDS", 0.2)
    members = join(2, membership_timeout=0.6, socket_timeout=60)
    settle(members)
    with server.hung():
        wait_until(lambda: all(member.owns is None for member in members))
        began = time.monotonic()
        members[0].stop()
        join()
        assert time.monotonic() - began < 30


def test_a_wrong_password_is_logged_without_it(join, caplog):
    join(password=f"{PASSWORD}x")
    wait_until(lambda: warnings(caplog))
    assert "password" in warnings(caplog)[0]


def test_an_error_that_quotes_a_password_is_masked():
    url = "redis://:a%21b@127.0.0.1:1?sentinel_password=cde"
    assert coordination.cause(OSError("a%21b, a!b, cde"), url) == "***, ***, ***"


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        ("rediz://:{}@127.0.0.1:1", "no driver 'rediz'"),
        ("127.0.0.1:1", "not like"),
        ("{}:x@127.0.0.1:1", "not like"),
        ("redis://:{}@127.0.0.1:port", "not like"),
        ("redis://:{}/x@127.0.0.1:1", "not like"),
        ("redis://:1/{}@127.0.0.1:1", "not like"),
        ("redis://:1?{}@127.0.0.1:1", "not like"),
        ("redis://:1#{}@127.0.0.1:1", "not like"),
        ("redis://:[{}@127.0.0.1:1", "not like"),
        ("redis://:{}@127.0.0.1:1?membership_timeout=soon", "'soon'"),
    ],
)
def test_a_bad_url_is_refused_without_its_password(url, reason):
    with pytest.raises(DiskantiError, match=reason) as caught:
        share.require_usable(url.format(PASSWORD))
    assert "[diskanti] coordination_url" in str(caught.value)
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    "url",
    [
        "redis://[::1]:1",
        "redis://user:a@b:c@127.0.0.1",
        "redis://127.0.0.1:1?sentinel=main&sentinel_password=a@b",
        "file:///a@b",
    ],
)
def test_an_unusual_url_is_accepted(url):
    share.require_usable(url)


def test_an_uninstalled_driver_is_refused(monkeypatch):
    monkeypatch.setitem(sys.modules, "etcd3gw", None)
    with pytest.raises(DiskantiError, match="install the driver's extra"):
        share.require_usable("etcd3+http://127.0.0.1:1")


def test_a_driver_without_groups_is_refused(monkeypatch):
    monkeypatch.delattr(RedisDriver, "join_group")
    with pytest.raises(DiskantiError, match="no group membership"):
        share.require_usable("redis://127.0.0.1:1")
