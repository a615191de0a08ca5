"""Whatever fails, a request is placed or refused, and no claim is left behind.

The cloud fixture audits Placement when each test ends.
"""

import os
import signal

import pytest
from keystoneauth1 import exceptions as keystone
from nova import context
from nova.tests.unit import fake_requests

from nova_diskanti.exception import UnknownPlugin
from nova_diskanti.scheduler import manager

from . import base
from .probes import batches, competing_claim, count, intercept


@pytest.fixture
def cloud(cloud):
    cloud.host("cheap", vcpus=2, cost=1)
    cloud.host("dear", vcpus=2, cost=2)
    cloud.add_flavor("f", ephemeral_gb=20, specs=base.SPREAD)
    return cloud


def answer_is_lost(send, *body):
    send()
    raise keystone.ConnectTimeout()


def test_a_lost_race_is_solved_again_with_fresh_state(cloud):
    undo = []

    def race(send, body):
        if not undo:
            undo.append(competing_claim(cloud, "cheap", {"VCPU": 2}))
        return send()

    intercept(cloud, "post", "/allocations", race)
    servers = cloud.batch({"flavor": "f"}, {"flavor": "f"})
    undo[0]()

    assert [base.host_of(server) for server in servers] == ["dear", "dear"]
    (line,) = batches(cloud)
    assert (line["conflicts"], line["solves"], line["cost"]) == ("1", "2", "2")


def test_a_claim_that_placement_always_refuses_moves_on(cloud):
    for index in range(3):
        uuid = cloud.provider(f"cheap_DISKANTI_{index}")["uuid"]
        path = f"/resource_providers/{uuid}/inventories/CUSTOM_DISKANTI_GB"
        cloud.placement_put(path, {**cloud.placement_get(path), "max_unit": 15})
    cloud.add_flavor("small")

    large, small = cloud.batch({"flavor": "f"}, {"flavor": "small"})

    assert (base.host_of(large), base.host_of(small)) == ("dear", "cheap")


def test_a_claim_whose_answer_is_lost_is_made_again(cloud):
    hooks = iter([answer_is_lost, lambda send, body: send()])
    intercept(cloud, "post", "/allocations", lambda *args: next(hooks)(*args))

    server = cloud.boot("f")

    assert base.host_of(server) == "cheap"
    assert cloud.sizes(server) == [10, 20]


def test_claims_that_are_never_answered_are_taken_back(cloud):
    intercept(cloud, "post", "/allocations", answer_is_lost)

    server = cloud.boot("f")

    assert "could not be claimed" in server["fault"]["message"]
    assert cloud.claims(server["id"]) == {}


def test_a_claim_is_taken_back_once_placement_returns(cloud):
    down = True

    def while_down(send, *body):
        if down:
            raise keystone.ConnectFailure()
        return send()

    def claim(send, body):
        is_claim = any(one["allocations"] for one in body.values())
        return answer_is_lost(send) if is_claim else while_down(send)

    intercept(cloud, "post", "/allocations", claim)
    intercept(cloud, "put", "/allocations", while_down)
    cloud.configure({"diskanti": {"placement_wait": 0}})
    server = cloud.boot("f")
    assert base.refused(server)
    assert "Placement service is not answering" in server["fault"]["message"]
    cloud.scheduler.manager._sweep_orphans(context.get_admin_context())
    assert cloud.claims(server["id"])

    down = False
    cloud.scheduler.manager._sweep_orphans(context.get_admin_context())

    assert cloud.claims(server["id"]) == {}
    assert count(cloud, "swept_claims_total") == 1


@pytest.mark.whole_reading
def test_a_batch_waits_for_placement_and_claims_through_what_its_death_left(cloud):
    def down(send, *body):
        raise keystone.ConnectFailure()

    def no_backend(send):
        return fake_requests.FakeResponse(503)

    def dies_halfway(send, body):
        """Placement writes the consumers first, in a transaction of their own."""
        for instance in body:
            competing_claim(cloud, "cheap", {}, instance)
        raise keystone.ConnectFailure()

    def is_sent_twice(send, body):
        assert send().status_code == 204
        return send()

    def in_turn(*hooks):
        left = list(hooks)
        return lambda send, *body: left.pop(0)(send, *body) if left else send()

    intercept(cloud, "get", "/allocation_candidates", in_turn(down, no_backend))
    intercept(cloud, "post", "/allocations", in_turn(dies_halfway))
    servers = cloud.boot("f", min_count=2, max_count=2), *cloud.settle()
    assert {base.host_of(server) for server in servers} == {"cheap"}
    assert "Placement is not answering, so the batch waits" in cloud.log
    assert "consumer generation conflict - expected 0" in cloud.log

    intercept(cloud, "post", "/allocations", in_turn(is_sent_twice))
    assert base.host_of(cloud.boot("f")) == "dear"
    assert batches(cloud)[-1]["conflicts"] == "0"


def test_a_failed_evacuation_keeps_the_source_claim_and_no_other(cloud):
    server = cloud.boot("f")
    before = cloud.claims(server["id"])
    cloud.set_service("cheap", forced_down=True)

    intercept(cloud, "post", "/allocations", answer_is_lost)
    cloud.act(server, "evacuate", {})

    assert "Placement did not answer a claim" in cloud.log
    assert cloud.claims(server["id"]) == before


def test_an_error_after_the_claim_releases_it(cloud):
    def notify(phase, **kwargs):
        if phase == "end":
            raise RuntimeError("the bus is gone")

    cloud.runtime.stub_out("nova.compute.utils.notify_about_scheduler_action", notify)
    server = cloud.boot("f")

    assert server["status"] == "ERROR"
    assert batches(cloud)[0]["placed"] == "1"
    assert cloud.claims(server["id"]) == {}


def test_a_request_that_breaks_a_filter_fails_alone(start_cloud):
    filters = {"enabled_filters": ["SimpleCIDRAffinityFilter"]}
    cloud = start_cloud(config={"filter_scheduler": filters})
    cloud.host("a")
    cloud.add_flavor("f")
    hints = {"build_near_host_ip": "192.0.2.1", "cidr": "/99"}

    odd, plain = cloud.batch({"flavor": "f", "hints": hints}, {"flavor": "f"})

    assert odd["status"] == "ERROR"
    assert "A filter raised" in cloud.log
    assert base.host_of(plain) == "a"


def assert_falls_back(cloud, why):
    assert cloud.sizes(cloud.boot("f")) == [10, 20]
    assert "Falling back to the greedy plan" in cloud.log
    assert why in cloud.log
    cloud.runtime.reset_flags("solve_deadline", "solve_grace", group="diskanti")
    cloud.configure({"diskanti": {"driver": "comb"}})
    assert cloud.sizes(cloud.boot("f")) == [10, 20]
    assert [line["driver"] for line in batches(cloud)] == ["greedy", "comb"]
    assert count(cloud, "fallbacks_total") == 1


@pytest.mark.slow
def test_a_solver_error_falls_back_to_greedy(cloud):
    cloud.configure({"diskanti": {"driver": "uninstalled"}})
    assert_falls_back(cloud, "unknown driver 'uninstalled'")


def test_a_solver_crash_falls_back_to_greedy(cloud, monkeypatch):
    worker = cloud.scheduler.manager.worker
    start = worker.start

    def start_then_die():
        monkeypatch.undo()
        channel = start()
        os.kill(worker.pid, signal.SIGKILL)
        return channel

    monkeypatch.setattr(worker, "start", start_then_die)
    assert_falls_back(cloud, "it crashed (status -9")


def test_a_solver_past_its_deadline_is_killed(cloud):
    cloud.configure({"diskanti": {"solve_deadline": 0.1, "solve_grace": 0.1}})
    stuck = cloud.scheduler.manager.worker.pid
    os.kill(stuck, signal.SIGSTOP)

    assert_falls_back(cloud, "overran the deadline")
    with pytest.raises(ProcessLookupError):
        os.kill(stuck, 0)


def test_a_misspelt_driver_stops_the_service_at_start(cloud):
    cloud.configure({"diskanti": {"driver": "cmob"}})
    with pytest.raises(UnknownPlugin, match="choose from comb"):
        manager.DiskantiManager()
