"""Requests that are too many, too late, or delivered twice; and the metrics."""

import contextlib
import os
import signal
import socket
from concurrent import futures

import oslo_messaging
import pytest
from nova import context, exception
from nova.scheduler import rpcapi

from nova_diskanti.demo.cloud import wait_for
from nova_diskanti.scheduler import metrics
from tests.scraping import scrape

from .base import host_of
from .probes import count

SELECT = "nova.scheduler.rpcapi.SchedulerAPI.select_destinations"


def test_a_full_queue_refuses_at_once_and_the_metrics_show_it(start_cloud):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = {"max_queue_size": 2, "metrics_port": port, "solve_grace": 3600}
    cloud = start_cloud(config={"diskanti": options})
    cloud.host("a")
    cloud.add_flavor("f")
    solver = cloud.scheduler.manager.worker.pid

    with contextlib.ExitStack() as stack:
        os.kill(solver, signal.SIGSTOP)
        stack.callback(os.kill, solver, signal.SIGCONT)
        held = [cloud.create("f"), cloud.create("f")]
        wait_for(lambda: scrape(port)["diskanti_queue_depth"] == 2, "a full queue")
        assert "queue is full" in cloud.built(cloud.create("f"))["fault"]["message"]
        assert "raise [diskanti] max_queue_size" in cloud.log

    assert [host_of(cloud.built(server)) for server in held] == ["a", "a"]
    seen = scrape(port)
    assert seen["diskanti_queue_depth"] == 0
    assert seen["diskanti_requests_total queue_full"] == 1
    assert seen["diskanti_requests_total placed"] == 2
    assert seen["diskanti_batch_size_sum"] == 2
    assert seen["diskanti_solve_duration_seconds_sum"] > 0
    assert seen["diskanti_gap_ratio_count"] == seen["diskanti_batch_size_count"]
    with pytest.raises(metrics.MetricsUnavailable, match=f"port {port}: .* in use"):
        metrics.require_ports()


def test_a_request_that_comes_late_or_twice_claims_nothing_more(cloud):
    cloud.host("a")
    cloud.host("b")
    cloud.add_flavor("f")
    select, calls = rpcapi.SchedulerAPI.select_destinations, []

    def time_out(*args, **kwargs):
        calls.append(lambda: select(*args, **kwargs))
        raise oslo_messaging.MessagingTimeout("no answer")

    def twice(*args, **kwargs):
        answer = select(*args, **kwargs)
        # The copy would choose another host, were it to claim.
        cloud.set_service(answer[0][0].service_host, status="disabled")
        with pytest.raises(exception.NoValidHost, match="twice"):
            select(*args, **kwargs)
        cloud.set_service(answer[0][0].service_host, status="enabled")
        calls.append(lambda: select(*args, **kwargs))
        return answer

    def together(*args, **kwargs):
        with futures.ThreadPoolExecutor(2) as pool:
            one, other = pool.map(lambda _: select(*args, **kwargs), range(2))
        assert one[0][0].allocation_request == other[0][0].allocation_request
        return one

    cloud.runtime.stub_out(SELECT, twice)
    running = cloud.boot("f")
    claims = cloud.claims(running["id"])
    cloud.runtime.stub_out(SELECT, time_out)
    cloud.act(running, "migrate")
    buried = cloud.boot("f")

    assert len(calls) == 3
    for call in calls:
        with pytest.raises(exception.NoValidHost, match="had timed out"):
            call()
    assert count(cloud, "requests_total", outcome="abandoned") == 3
    assert cloud.claims(buried["id"]) == {}
    cloud.scheduler.manager._sweep_orphans(context.get_admin_context())
    assert cloud.claims(running["id"]).keys() == claims.keys()

    cloud.runtime.stub_out(SELECT, together)
    never = {"batch_window": 3600, "batch_quiet_time": 3600, "max_batch_size": 2}
    cloud.configure({"diskanti": never})
    assert host_of(cloud.boot("f")) == host_of(running)
