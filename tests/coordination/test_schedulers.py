"""A scheduler in a real Nova, beside another member of its group on Redis."""

import pytest

# First: it settles Nova's concurrency mode before Nova is loaded.
import nova_diskanti.demo  # noqa: F401
from tests.coordination.redis_server import wait_until
from tests.coordination.test_share import MEMBER
from tests.functional import base, copy_cloud
from tests.functional.probes import batches, count


@pytest.mark.parametrize("reading", ["copy", "whole"])
def test_a_scheduler_prefers_its_share_uses_the_rest_and_takes_over(
    server, spawn, reading
):
    url = server.url(membership_timeout=5)
    options = {
        "coordination_url": url,
        "copy_min_hosts": 1 if reading == "copy" else 99,
    }
    with base.Cloud(config={"diskanti": options | {"copy_refresh_load": 1}}) as cloud:
        cloud.take_over_refreshes()
        other = spawn(MEMBER, url, "threads")
        share = cloud.scheduler.manager.share
        wait_until(lambda: count(cloud, "schedulers") == 2)
        ours, theirs = [], []
        while not (ours and theirs):
            cloud.host(name := f"h{len(ours + theirs)}", vcpus=1)
            (ours if share.owns(cloud.provider(name)["uuid"]) else theirs).append(name)
        cloud.add_aggregate("cheap", theirs, {"diskanti:cost": "1"})
        cloud.add_flavor("f")
        copy_cloud.refresh(cloud)

        servers = [cloud.boot("f") for _ in range(len(ours) + 1)]
        *first, last = map(base.host_of, servers)
        assert sorted(first) == sorted(ours)
        assert last in theirs

        for one in servers:
            cloud.delete(one)
        copy_cloud.refresh(cloud)
        other.kill()
        wait_until(lambda: count(cloud, "schedulers") == 1)
        assert base.host_of(cloud.boot("f")) in theirs
        assert {line["reading"] for line in batches(cloud)} == {reading}
