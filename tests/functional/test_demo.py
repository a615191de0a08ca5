"""The demo, on a burst small enough to know the answers, and its cloud."""

import re
import time

import pytest
from nova import objects

from nova_diskanti.demo import __main__ as demo
from nova_diskanti.demo import consolidation, report
from nova_diskanti.demo.cloud import wait_for
from nova_diskanti.demo.hypervisor import Hardware
from nova_diskanti.demo.scenario import HostType, Scenario, Server, ServerType

TINY = Scenario(
    host_types=(
        HostType("cheap", 1, Hardware(8, 8192, (20, 100)), cost=7),
        HostType("mid", 1, Hardware(16, 8192, (20, 120)), cost=20),
        HostType("dear", 1, Hardware(64, 65536, (500, 500)), cost=50),
    ),
    server_types=(
        ServerType("db", 2, 2, 2048, root_gb=10, data_disks=1, data_disk_gb=50),
        ServerType("big", 1, 12, 2048, root_gb=10),
    ),
    departures=("big-1",),
)


def rows(text):
    return [re.split(r"\s*\|\s*", line)[1:-1] for line in text.splitlines()]


@pytest.mark.slow
def test_it_prints_the_drives_the_moves_and_every_cost(capsys):
    assert demo.main(TINY) == 0

    printed = rows(capsys.readouterr().out)
    assert ["db-1", "mid-1", "#0: 10  #1: 50"] in printed
    assert ["nova-diskanti", "3 of 3", "1", "20"] in printed
    assert ["stock Nova, default weighers", "3 of 3", "1", "50"] in printed
    (packed,) = (row for row in printed if "stock Nova, weighers set to pack" in row)
    assert packed[1:] in (["3 of 3", "1", "20"], ["3 of 3", "2", "27"])
    assert ["db-1", "mid-1", "cheap-1", "#0: 10  #1: 50"] in printed
    assert ["db-2", "mid-1", "cheap-1", "#0: 10  #1: 50"] in printed
    assert ["before", "2 of 2", "1", "20"] in printed
    assert ["after", "2 of 2", "1", "7"] in printed


def test_a_server_that_was_not_built_is_shown():
    servers = [Server("db-1", "dear-1", {0: 10, 1: 50}), Server("db-2", None, {})]

    assert ["db-2", "not built", ""] in rows(report.placements(servers))
    assert ["x", "1 of 2", "1", "50"] in rows(report.comparison(TINY, {"x": servers}))


def test_a_deleted_server_is_gone_before_the_rest_are_counted(cloud, monkeypatch):
    cloud.host("a")
    server = cloud.boot(cloud.add_flavor("web"))
    # Nova frees the claims first, and lists the server until this last step.
    destroy = objects.Instance.destroy
    monkeypatch.setattr(
        objects.Instance, "destroy", lambda self: time.sleep(1) or destroy(self)
    )

    consolidation.delete(cloud, ["web"])

    assert not cloud.api.get_servers()
    assert not cloud.claims(server["id"])


def test_a_host_that_does_not_build_is_still_scheduled_to(cloud):
    cloud.add_host("idle", Hardware(8, 8192, (20,)), builds=False)

    server = cloud.create(cloud.add_flavor("web", root_gb=15))

    wait_for(lambda: cloud.selections, "the scheduler's answer")
    assert cloud.drives(server) == {("idle", 0): 15}
    assert cloud.api.get_server(server)["status"] == "BUILD"
    cloud.api.delete_server(server)
