"""The consolidator's lock on Redis."""

import time
import traceback

import pytest

from nova_diskanti.consolidator import lock
from nova_diskanti.exception import DiskantiError
from tests.coordination.redis_server import PASSWORD, wait_until

HOLDER = """
import sys
from nova_diskanti.consolidator import lock

with lock.exclusive(sys.argv[1]) as held:
    print("ready", flush=True)
    if sys.stdin.readline() == "check\\n":
        assert not held()
"""


def is_free(url):
    try:
        with lock.exclusive(url):
            return True
    except lock.Busy:
        return False


def test_one_holder_at_a_time(server):
    with lock.exclusive(server.url()) as held:
        assert not is_free(server.url())
        assert held()
    assert is_free(server.url())


def test_the_lock_outlives_its_timeout_while_held(server):
    url = server.url(lock_timeout=4)
    with lock.exclusive(url) as held:
        time.sleep(4.5)
        assert not is_free(url)
        assert held()


def test_the_lock_outlives_a_renewal_that_fails(server, caplog):
    with lock.exclusive(server.url(lock_timeout=6, socket_timeout=1)) as held:
        with server.hung():
            wait_until(lambda: "cannot be renewed" in caplog.text)
        time.sleep(6.5)
        assert held()


def test_a_killed_holders_lock_is_free_after_the_timeout(server, spawn):
    url = server.url(lock_timeout=4)
    spawn(HOLDER, url).kill()
    assert not is_free(url)
    wait_until(lambda: is_free(url))


def test_a_restart_loses_the_lock(server):
    with lock.exclusive(server.url()) as held:
        server.kill()
        server.start()
        assert not held()


def test_a_holder_that_lost_the_key_leaves_the_next_holders_alone(server):
    url = server.url()
    first = lock.exclusive(url)
    first_held = first.__enter__()
    server.command("FLUSHALL")
    with lock.exclusive(url) as held:
        assert not first_held()
        first.__exit__(None, None, None)
        assert held()


@pytest.mark.parametrize("line", ["check\n", "leave\n"])
def test_a_pass_ends_while_redis_is_down(server, spawn, line):
    holder = spawn(HOLDER, server.url(lock_timeout=1))
    server.kill()
    time.sleep(0.6)  # A renewal is due.
    holder.communicate(line, timeout=30)
    assert holder.returncode == 0


def test_a_pass_ends_while_redis_hangs(server, spawn):
    holder = spawn(HOLDER, server.url(lock_timeout=1, socket_timeout=1))
    with server.hung():
        time.sleep(0.6)
        holder.communicate("check\n", timeout=30)
    assert holder.returncode == 0


def test_redis_down_at_the_start_is_reported_at_once(server):
    server.kill()
    began = time.monotonic()
    with pytest.raises(DiskantiError, match=r"coordination_url.*refused"):
        is_free(server.url())
    assert time.monotonic() - began < 20  # With the client's retries, a minute.


@pytest.mark.parametrize(
    "change",
    [{"password": f"{PASSWORD}/x"}, {"password": f"{PASSWORD}x"}, {"timeout": "soon"}],
)
def test_a_bad_url_names_the_option_and_not_the_password(server, change):
    with pytest.raises(DiskantiError, match="coordination_url") as caught:
        is_free(server.url(**change))
    assert PASSWORD not in "".join(traceback.format_exception(caught.value))
