"""Two schedulers under load, while they and what they need are killed."""

import os
from collections import Counter

import pytest

from tests.faults import checks, strikes
from tests.faults.scheduler import Scheduler
from tests.stack.waiting import eventually
from tools.stack.cloud import together
from tools.stack.errors import StackError

REQUESTS = int(os.environ.get("REQUESTS", 500))
#: The conductor has this many threads, so no more calls can be lost at a time.
IN_FLIGHT = 64


def options(port, **diskanti):
    return {
        # A busy machine must not add faults of its own.
        "diskanti": {
            "metrics_port": port,
            "placement_wait": strikes.PATIENCE,
            "solve_grace": strikes.PATIENCE,
            **diskanti,
        },
        # The client's own retries would hide an outage from the scheduler.
        "placement": {"connect_retries": 0},
    }


def settled(load):
    def check():
        assert not load.building(limit=1)

    load.accepted()
    eventually(check, strikes.PATIENCE, interval=3)
    return load.servers()


def test_two_workers_start_without_placement_and_refuse_when_full(cloud, load):
    # Each queue is longer than the RPC pool that nova.conf asks for.
    settings = options(9310, max_queue_size=3) | {
        "DEFAULT": {"executor_thread_pool_size": 2},
        "scheduler": {"workers": 2},
    }
    scheduler = Scheduler(cloud, "nova-scheduler", settings)
    placement = cloud.controller.service("placement")
    placement.kill()
    scheduler.restart()
    with pytest.raises(
        StackError, match=r"cannot serve metrics .* port 9311: .*in use"
    ):
        cloud.controller.service("nova-scheduler@2").start(options(9311))

    def both_are_full():
        assert scheduler.log.count("Serving metrics") == 2
        load.send(2)
        assert [scheduler.scrape(w)["diskanti_queue_depth"] for w in (0, 1)] == [3, 3]

    def the_rest_are_refused():
        assert len(load.building()) == 6

    eventually(both_are_full)
    load.send(2)
    refused = len(load.accepted()) - 6
    eventually(the_rest_are_refused)
    placement.start()

    ends = Counter(map(end_of, settled(load).values()))
    full = "No valid host was found. The scheduler's queue is full. Try again later."
    assert ends == {"ACTIVE": 6, full: refused}
    counts = [scheduler.scrape(w)["diskanti_requests_total queue_full"] for w in (0, 1)]
    assert sum(counts) == scheduler.log.count("The queue is full") == refused


def test_every_request_ends_well_through_four_faults(cloud, load):
    one = Scheduler(cloud, "nova-scheduler", options(9310))
    two = Scheduler(cloud, "nova-scheduler@2", options(9311))
    both = one, two
    one.service.kill()
    together(one.restart, two.restart)

    def reach(share):
        def placed():
            return sum(each.total("placed") for each in both) >= share * REQUESTS

        strikes.until(load, placed, f"{share:.0%} of the requests placed", 0.5)

    load.send(REQUESTS)
    # A lost call fails only when it times out, so the faults that lose any go first.
    reach(0.05)
    orphan = strikes.kill_scheduler(load, two)
    reach(0.2)
    strikes.restart_rabbitmq(load, cloud, both)
    reach(0.4)
    strikes.kill_solver(load, one)
    reach(0.6)
    strikes.restart_placement(load, cloud, both)

    servers = settled(load)
    ends = Counter(map(end_of, servers.values()))
    print(f"\n{len(servers)} requests:", dict(ends))
    for each in both:
        counts = {field: each.total(field) for field in ("placed", "conflicts")}
        counts["released for a group"] = each.log.count("breaks the policy of")
        counts["released for capacity"] = each.log.count("A concurrent claim has put")
        print(f"{each.service.name}:", counts)
        assert counts["placed"]
        assert "reading=copy" in each.log
        assert "Planning on the copy of the cloud failed" not in each.log
    assert one.scrape()["diskanti_fallbacks_total"] >= 1

    # Only a call that was lost with a scheduler or the broker may fail.
    assert ends.keys() == {"ACTIVE", "MessagingTimeout"}
    assert end_of(servers[orphan]) == "MessagingTimeout"
    assert ends["MessagingTimeout"] <= 2 * IN_FLIGHT

    def swept():
        for uuid in (u for u, server in servers.items() if server["status"] == "ERROR"):
            assert not load.placement.get(f"/allocations/{uuid}")["allocations"]

    eventually(swept, interval=3)
    assert any(f"{orphan}] Removed the allocation" in each.log for each in both)

    held = checks.claims_within_capacity(load.placement)
    checks.claims_match(servers, held)
    assert checks.groups_hold(load, servers, held) > len(load.groups) / 2
    checks.audit_is_clean(cloud)


def end_of(server):
    return (
        server["fault"]["message"] if server["status"] == "ERROR" else server["status"]
    )
