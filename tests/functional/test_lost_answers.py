"""A lost answer or a kill, at each write to Placement, in each operation."""

import contextlib
import threading
from concurrent import futures
from unittest import mock

import oslo_messaging as messaging
import pytest
from nova import context
from nova.scheduler import rpcapi

from nova_diskanti.cloud.drives import RESOURCE_CLASS as GB
from nova_diskanti.demo.cloud import STOCK, wait_for

from . import invariants, stock, write_faults
from .audit_steps import audit, kinds
from .base import SPREAD, host_of
from .claims import held, hold
from .probes import intercept
from .write_faults import Writes, explore

HOST = "OS-EXT-SRV-ATTR:host"
LIVE = {"host": None, "block_migration": True}


def boot(cloud):
    cloud.boot("db")


def multi_create(cloud):
    cloud.boot("db", min_count=2, max_count=2)


def reschedule(cloud):
    cloud.hypervisors["a"].fail_builds = True
    cloud.boot("db")
    cloud.hypervisors["a"].fail_builds = False


def resize(cloud, server):
    confirm(cloud, cloud.act(server, "resize", {"flavorRef": "larger"}))


def cold_migration(cloud, server):
    confirm(cloud, cloud.act(server, "migrate"))


def live_migration(cloud, server):
    cloud.act(server, "os-migrateLive", LIVE)


def evacuate(cloud, server):
    cloud.set_service("a", forced_down=True)
    cloud.api.post_server_action(server["id"], {"evacuate": {}})

    def ended():
        action = cloud.api.get_instance_actions(server["id"])[0]
        return action["message"] or cloud.runtime.at_rest()

    # Nova leaves the task state as it is if the scheduler does not answer.
    wait_for(ended, "the evacuation to end")


def unshelve(cloud, server):
    cloud.act(server, "shelve")
    wait_for(lambda: not held(cloud, server["id"]), "the claim to go")
    cloud.act(server, "unshelve")


def confirm(cloud, server):
    if server["status"] == "VERIFY_RESIZE":
        cloud.api.post_server_action(server["id"], {"confirmResize": None})
        wait_for(lambda: status(cloud, server) == "ACTIVE", "the confirmation")


def status(cloud, server):
    return cloud.api.get_server(server["id"])["status"]


BUILDS = (boot, multi_create, reschedule)
MOVES = (resize, cold_migration, live_migration, evacuate, unshelve)
OPERATIONS = list(enumerate((*MOVES, *BUILDS)))
#: A cloud slows down as it ages, so the long run gives each operation its own.
each_cloud = pytest.mark.parametrize(
    "operations",
    [[one] for one in OPERATIONS] if write_faults.EVERY_FAULT else [OPERATIONS],
    ids=lambda some: some[0][1].__name__ if len(some) == 1 else "all",
)


def furnish(cloud):
    cloud.configure({"filter_scheduler": {"build_failure_weight_multiplier": 0}})
    for cost, name in enumerate("abc", 1):
        cloud.host(name, cost=cost)
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)
    cloud.add_flavor("larger", root_gb=30, ephemeral_gb=20, specs=SPREAD)
    writes = Writes(cloud)
    writes.watch_scheduler(cloud)
    return writes


def perform(cloud, writes, operation):
    if operation in BUILDS:
        return operation(cloud)
    plan = writes.plan
    writes.start({})
    server = cloud.boot("db")
    writes.start(plan)
    assert host_of(server) == "a"
    operation(cloud, server)


def assert_sound_and_clear(cloud):
    for server in cloud.api.get_servers():
        if server["OS-EXT-STS:task_state"] == "rebuilding":
            reset = {"os-resetState": {"state": "active"}}
            cloud.api.post_server_action(server["id"], reset)
    cloud.assert_sound(grace=20)
    for server in cloud.settle():
        if host := server[HOST]:
            gb_by_drive = cloud.drives(server["id"])
            sizes = sorted(gb for (at, _), gb in gb_by_drive.items() if at == host)
            assert sizes == sorted([server["flavor"]["disk"], 20])
        cloud.delete(server)
    cloud.set_service("a", forced_down=False)


def sweep(cloud):
    cloud.scheduler.manager._sweep_orphans(context.get_admin_context())


def heal():
    """Wait out what Nova is still tidying up, which the audit leaves alone."""

    def settled():
        report = audit(hosts=False, heal=True)
        return None if report.notes else report

    assert kinds(wait_for(settled, "the audit to find no server busy", 20)) == []


@pytest.mark.slow
@each_cloud
def test_the_service_leaks_nothing_and_sweeps_what_a_kill_leaves(cloud, operations):
    writes = furnish(cloud)

    for turn, operation in operations:

        def run(operation=operation):
            perform(cloud, writes, operation)
            if writes.killed:
                sweep(cloud)
            else:
                # A cold migration may stay on its host, which holds both claims then.
                stays = operation in (boot, multi_create, unshelve, cold_migration)
                for server in cloud.settle():
                    assert server[HOST] == ("a" if stays else "b")
                    if operation in MOVES:
                        actions = cloud.api.get_instance_actions(server["id"])
                        assert not any(action["message"] for action in actions)
            assert_sound_and_clear(cloud)

        twice = write_faults.EVERY_FAULT or operation in (evacuate, multi_create)
        assert explore(writes, run, turn, twice) >= (3 if twice else 1)


@pytest.mark.slow
@each_cloud
def test_the_audit_heals_what_stock_nova_leaves_with_the_filter(
    start_cloud, operations
):
    config = {"filter_scheduler": stock.documented()}
    cloud = start_cloud(scheduler=STOCK, config=config)
    writes = furnish(cloud)

    for turn, operation in operations:

        def run(operation=operation):
            perform(cloud, writes, operation)
            heal()
            assert_sound_and_clear(cloud)

        assert explore(writes, run, turn, twice=write_faults.EVERY_FAULT)


def assert_heals_under_faults(cloud, writes, claims):
    """``claims`` has what each consumer holds wrongly, and what it should hold."""
    for fault in write_faults.FAULTS:
        for consumer, (wrong, _) in claims.items():
            hold(cloud, consumer, wrong)
        writes.start({0: fault})
        with contextlib.suppress(messaging.MessagingTimeout), writes.watched():
            report = audit(hosts=False, heal=True)
            assert (len(report.healed), kinds(report)) == (1, []), fault
        if writes.killed:
            assert kinds(audit(hosts=False, heal=True)) == []
        for consumer, (_, right) in claims.items():
            assert held(cloud, consumer) == right, fault


@pytest.mark.slow
def test_a_claim_after_the_conductor_has_rolled_back_is_taken_back(cloud):
    writes = furnish(cloud)
    server = cloud.boot("db")
    before = held(cloud, server["id"])
    asking, rolled_back = threading.Event(), threading.Event()
    select, calls = rpcapi.SchedulerAPI.select_destinations, []

    def slow(send):
        asking.set()
        rolled_back.wait(60)
        return send()

    def time_out(*args, **kwargs):
        calls.append(pool.submit(select, *args, **kwargs))
        asking.wait(60)
        raise messaging.MessagingTimeout("no answer")

    intercept(cloud, "get", "/allocation_candidates", slow)
    cloud.configure({"diskanti": {"lookup_wait": 60}})
    with (
        futures.ThreadPoolExecutor() as pool,
        mock.patch.object(rpcapi.SchedulerAPI, "select_destinations", time_out),
    ):
        cloud.act(server, "resize", {"flavorRef": "larger"})
        rolled_back.set()
    assert "had timed out" in str(calls[0].exception().exc_info[1])
    assert (writes.count, held(cloud, server["id"])) == (3, before)

    # A conductor that dies in its rollback leaves two consumers for the audit.
    (move,) = cloud.api.get_migrations()
    elsewhere = {cloud.provider("b")["uuid"]: {"resources": {"VCPU": 1}}}
    claims = {server["id"]: (elsewhere, before), move["uuid"]: (before, {})}
    assert_heals_under_faults(cloud, writes, claims)


def test_a_killed_move_is_healed_and_can_be_asked_for_again(cloud):
    writes = furnish(cloud)
    shelved, stranded = cloud.boot("db"), cloud.boot("db")

    # What the kill left on the host that is chosen again is replaced.
    writes.start({0: write_faults.killed_after})
    unshelve(cloud, shelved)
    assert status(cloud, shelved) == "SHELVED_OFFLOADED"
    assert kinds(audit(hosts=False)) == ["leaked-claim"]
    leak = held(cloud, shelved["id"])
    sweep(cloud)
    assert held(cloud, shelved["id"]) == {}
    spare = next(
        uuid
        for uuid, provider in cloud.providers().items()
        if provider["name"].startswith("a_") and uuid not in leak
    )
    hold(cloud, shelved["id"], leak | {spare: {"resources": {GB: 1}}})
    assert host_of(cloud.act(shelved, "unshelve")) == "a"
    assert cloud.sizes(shelved) == [10, 20]

    before = held(cloud, stranded["id"])
    writes.start({0: write_faults.killed_after})
    evacuate(cloud, stranded)
    leak = held(cloud, stranded["id"])
    assert leak != before
    sweep(cloud)
    assert held(cloud, stranded["id"]) == before

    assert_heals_under_faults(cloud, writes, {stranded["id"]: (leak, before)})

    cloud.api.post_server_action(stranded["id"], {"os-resetState": {"state": "active"}})
    writes.start({})
    assert cloud.act(stranded, "evacuate", {})[HOST] == "b"
    # The failed evacuation's record stays, and the source keeps its claim.
    after = held(cloud, stranded["id"])
    sweep(cloud)
    assert held(cloud, stranded["id"]) == after and after.keys() > before.keys()
    assert invariants.violations(cloud) == []
