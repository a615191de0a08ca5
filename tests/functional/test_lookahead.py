"""Lone requests are placed with a forecast of what came before."""

from unittest import mock

import pytest
from nova import objects
from oslo_db import exception as db_exception

from nova_diskanti.demo import cloud as embedded

from . import base
from .probes import batches


def restart(cloud):
    """Replace the scheduler, and wait until it has rebuilt its history."""
    started = cloud.log.count("forecast starts from")
    cloud.scheduler.kill()
    cloud.scheduler = cloud.runtime.start_service(
        "scheduler", manager=embedded.DISKANTI
    )
    embedded.wait_for(
        lambda: cloud.log.count("forecast starts from") > started, "the history"
    )


@pytest.mark.slow
def test_the_forecast_steers_a_lone_request_and_survives_a_restart(cloud):
    cloud.host("full", vcpus=12, cost=1)
    cloud.host("small-1", vcpus=1, cost=6)
    cloud.host("small-2", vcpus=1, cost=6)
    cloud.host("small-3", vcpus=1, cost=6)
    cloud.host("large", vcpus=3, cost=10)
    cloud.add_flavor("f", root_gb=1, ephemeral_gb=2, specs=base.SPREAD)
    cloud.boot("f", min_count=12, max_count=12)

    def lone():
        server = cloud.boot("f")
        cloud.delete(server)
        return base.host_of(server), batches(cloud)[-1]["gap"]

    noted = cloud.scheduler.manager._shared.arrivals.history.flavors
    assert lone() == ("large", "100.00%")

    restart(cloud)
    assert cloud.scheduler.manager._shared.arrivals.history.flavors == noted
    assert lone() == ("large", "100.00%")

    cloud.configure({"diskanti": {"lookahead": False}})
    host, gap = lone()
    assert (host[:5], gap) == ("small", "0.00%")


def test_a_cell_that_is_down_at_start_is_left_out_of_the_forecast(start_cloud):
    cloud = start_cloud(cells=2)
    cloud.host("a", vcpus=1, cost=1)
    cloud.host("b", vcpus=2, cost=5, cell="cell2")
    cloud.add_flavor("f")
    assert [base.host_of(cloud.boot("f")) for _ in "ab"] == ["a", "b"]
    down = cloud.runtime.cell_mappings["cell2"]
    real = objects.InstanceList.get_by_filters

    def listing(context, *args, **kwargs):
        if "limit" in kwargs and context.cell_uuid == down.uuid:
            raise db_exception.DBConnectionError()
        return real(context, *args, **kwargs)

    with mock.patch.object(objects.InstanceList, "get_by_filters", listing):
        restart(cloud)

    assert f"Cell {down.name} did not answer, so the flavor" in cloud.log
    assert "starts from 1 servers" in cloud.log
    assert base.host_of(cloud.boot("f")) == "b"
