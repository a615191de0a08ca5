"""One test, on each of the three ways in which a server gets its host."""

import threading

import oslo_messaging as messaging
import pytest
from nova.tests.fixtures import ServiceFixture

from nova_diskanti.demo.cloud import DISKANTI, STOCK

from . import copy_cloud, stock
from .probes import intercept

WHOLE, COPY, FILTER = "whole", "copy", "filter"


def each(*ways, quick=None):
    """Parametrize ``way``. All but the ``quick`` one are slow tests."""
    marked = [
        pytest.param(way, marks=() if way == quick else pytest.mark.slow)
        for way in ways
    ]
    return pytest.mark.parametrize("way", marked)


def start(start_cloud, way, cells=1):
    if way == COPY:
        return copy_cloud.start(start_cloud, cells)
    if way == FILTER:
        config = {"filter_scheduler": stock.documented()}
        return start_cloud(scheduler=STOCK, config=config, cells=cells)
    return start_cloud(cells=cells)


def refresh(cloud, way):
    if way == COPY:
        copy_cloud.refresh(cloud)


def race(cloud, first, second):
    """Have two scheduler services both plan before either claims."""
    cloud.runtime.useFixture(ServiceFixture("scheduler", "second", manager=DISKANTI))
    both, claims = threading.Barrier(2), []

    def meet(send, body):
        claims.append(body)
        if len(claims) <= 2:
            both.wait(30)
        return send()

    intercept(cloud, "post", "/allocations", meet)
    # Either service may take a message, so address each by its host.
    hosts, send = [cloud.scheduler.host, "second"], messaging.Transport._send

    def to_next_host(transport, target, context, message, *args, **kwargs):
        if message["method"] == "select_destinations" and hosts:
            target = target(server=hosts.pop())
        return send(transport, target, context, message, *args, **kwargs)

    cloud.runtime.stub_out("oslo_messaging.Transport._send", to_next_host)
    return cloud.burst([first, second])


def told(cloud, server):
    """What a user reads of the failure of a server's last action."""
    action = cloud.api.get_instance_actions(server["id"])[0]
    events = cloud.api.get_instance_action_details(server["id"], action["request_id"])
    return " ".join(event["details"] or "" for event in events["events"])
