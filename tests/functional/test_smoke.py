"""``nova-diskanti smoke-test`` against real Nova and Placement."""

import contextlib
import json
import os
import signal
import tempfile
from pathlib import Path
from urllib import parse

import pytest
import webob
import yaml
from wsgi_intercept import interceptor

from nova_diskanti.cloud import drives
from nova_diskanti.cloud.api import Api, ApiError
from nova_diskanti.cmd import main
from nova_diskanti.demo import cloud as embedded
from nova_diskanti.demo import credentials, hypervisor

from . import base, cells

FRONT = "http://front.invalid"


@pytest.fixture
def smoke(monkeypatch, capsys):
    """Return a function that runs the command: its status, and its lines."""
    for name in [name for name in os.environ if name.startswith("OS_")]:
        monkeypatch.delenv(name)

    def run(cloud, *args, image=embedded.IMAGE):
        entry = {
            "auth_type": "admin_token",
            "auth": {"token": "admin", "endpoint": FRONT},
            "compute_endpoint_override": f"{FRONT}/v2.1",
            "placement_endpoint_override": cloud.runtime.placement.endpoint,
        }
        path = Path(tempfile.mkdtemp(), "clouds.yaml")  # The cloud removes it.
        monkeypatch.setenv("OS_CLIENT_CONFIG_FILE", str(path))
        path.write_text(yaml.dump({"clouds": {"test": entry}}))
        app = front(cloud)
        with interceptor.RequestsInterceptor(lambda: app, url=FRONT):
            status = main.run(
                [
                    "smoke-test",
                    "--os-cloud=test",
                    "--timeout=90",
                    "--image",
                    image,
                    *args,
                ]
            )
        out, err = capsys.readouterr()
        assert status != main.FAILED, err
        return status, [" ".join(line.split()) for line in out.splitlines()]

    return run


def front(cloud):
    """Nova as an administrator, and listings of its stand-ins' images and networks."""
    nova = credentials.compute_app(cloud.api.project_id)
    listings = {
        "/v2/images": list(cloud.runtime.glance.images.values()),
        "/v2.0/networks": [cloud.runtime.neutron.network_1],
    }

    def app(environ, start_response):
        path = environ["PATH_INFO"]
        if path not in listings:
            return nova(environ, start_response)
        query = parse.parse_qsl(environ.get("QUERY_STRING", ""))
        found = [
            {"id": item["id"], "name": item["name"]}
            for item in listings[path]
            if all(item[field] == value for field, value in query)
        ]
        body = json.dumps({path.rpartition("/")[2]: found})
        return webob.Response(body)(environ, start_response)

    return app


def results(lines):
    return [" ".join(line.split()[:2]) for line in lines if line]


def failure(lines):
    failed = [line for line in lines if line.startswith("FAIL")]
    assert len(failed) == 1, "\n".join(lines)
    return failed[0]


def assert_nothing_left(cloud):
    assert cloud.api.get_servers() == []
    flavors = cloud.api.api_get("/flavors?is_public=none").body["flavors"]
    assert not [f for f in flavors if f["name"].startswith("diskanti-smoke")]


def test_boots_moves_and_cleans_up(cloud, smoke, monkeypatch):
    # As with libvirt, a cold migration must leave the host.
    capabilities = hypervisor.FakeHypervisor.capabilities
    monkeypatch.setitem(capabilities, "supports_migrate_to_same_host", False)
    cloud.host("a")
    cloud.host("b")
    cloud.configure({"api": {"max_limit": 1}})  # Listings come in pages.
    status, lines = smoke(cloud, "--network", "private")
    assert results(lines) == [
        *("ok cloud", "ok flavor", "ok boot", "ok drives"),
        *("ok live", "ok drives", "ok cold", "ok drives"),
        *("ok clean", "ok clean", "Passed."),
    ], "\n".join(lines)
    assert status == 0
    assert "3 distinct drives" in lines[3]
    assert len(cloud.selections) == 3
    cloud.configure({"api": {"max_limit": 1000}})
    assert_nothing_left(cloud)


@pytest.mark.slow
def test_uses_only_what_works_and_keeps_a_given_flavor(cloud, smoke):
    cloud.host("a", drives=(20, 20, 20))
    cloud.host("disabled")
    cloud.set_service("disabled", status="disabled")
    cloud.add_trait(drives.provider_name("a", "0"), drives.DRAINING_TRAIT)
    cloud.configure({"DEFAULT": {"reclaim_instance_interval": 3600}})
    status, lines = smoke(cloud)
    assert (status, lines[0]) == (0, "ok cloud 1 host with 2 or more drives")
    assert results(lines)[4:6] == ["skip live", "skip cold"]

    cloud.add_flavor("mine", root_gb=5, ephemeral_gb=7, specs=base.SPREAD)
    status, lines = smoke(cloud, "--flavor", "mine", "--move", "none")
    assert status == 0, lines
    assert "5 GB on" in lines[2] and "7 GB on" in lines[2]
    assert cloud.api.get_flavor("mine")
    assert_nothing_left(cloud)


@pytest.mark.slow
def test_a_flavor_with_classes(cloud, smoke):
    cloud.host("a", classes=("ssd", "hdd", "hdd"))
    cloud.host("old")
    ours = {"diskanti:ephemeral_class": "ssd", "diskanti:ephemeral_dedicated": "true"}
    cloud.add_flavor("mine", ephemeral_gb=7, specs=base.SPREAD | ours)
    status, lines = smoke(cloud, "--flavor", "mine")
    assert status == 0, lines
    assert "7 GB on dedicated ssd drive /srv/drives/0 (/dev/loop0)" in lines[2]
    assert results(lines)[3:5] == ["skip live", "skip cold"]
    cloud.add_flavor("typo", specs={"diskanti:root_class": "sdd"})
    assert "class 'sdd'; did you mean" in failure(smoke(cloud, "--flavor", "typo")[1])
    assert_nothing_left(cloud)


def test_a_stock_scheduler_fails_it(start_cloud, smoke):
    cloud = start_cloud(scheduler=embedded.STOCK)
    cloud.host("a")
    status, lines = smoke(cloud)
    assert status == 1
    assert "stock nova-scheduler" in failure(lines)
    assert_nothing_left(cloud)


@pytest.mark.slow
def test_each_failure_names_its_cause_and_leaves_nothing(cloud, smoke):
    def fails(cause, *args, **kwargs):
        status, lines = smoke(cloud, *args, **kwargs)
        assert (status, results(lines)[-1]) == (1, "Failed.")
        assert cause in failure(lines)
        assert_nothing_left(cloud)

    fails("no usable credentials", "--os-cloud=other")
    fails("no host reports drives")
    cloud.host("a")
    cloud.host("b")
    fails("did you mean 'private'", "--network", "privat")
    fails("no image is called 'nothing'", image="nothing")
    fails("give an ID", image="fakeimage123456")
    fails("everything on one drive", "--flavor", cloud.add_flavor("plain"))
    huge = cloud.add_flavor("huge", ephemeral_gb=500, specs=base.SPREAD)
    fails("No valid host", "--flavor", huge)
    for host in cloud.hypervisors.values():
        host.fail_live_migrations = True
    fails("the migration failed")


@pytest.mark.slow
def test_cleans_up_after_a_lost_reply_or_a_signal(cloud, smoke, monkeypatch):
    cloud.host("a")
    request = Api.request

    def after_create(event):
        def send(self, service, method, path, *args, **query):
            reply = request(self, service, method, path, *args, **query)
            if (method, path) == ("POST", "/servers"):
                event()
            return reply

        monkeypatch.setattr(Api, "request", send)

    def lose_reply():
        cloud.settle()
        raise ApiError("connection reset")

    after_create(lose_reply)
    assert smoke(cloud)[0] == 1
    assert_nothing_left(cloud)

    after_create(lambda: signal.raise_signal(signal.SIGTERM))
    assert smoke(cloud)[0] == 130
    assert_nothing_left(cloud)


@pytest.mark.slow
def test_a_cell_that_is_down_is_named(start_cloud, smoke, monkeypatch):
    cloud = start_cloud(cells=2)
    cloud.host("far", cell="cell2")
    with cells.down(cloud, "cell2"):
        assert "(far) is down" in failure(smoke(cloud)[1])

    request = Api.request
    with contextlib.ExitStack() as outage:

        def send(self, service, method, path, *args, **query):
            reply = request(self, service, method, path, *args, **query)
            if (method, path) == ("POST", "/servers"):
                cloud.settle()
                outage.enter_context(cells.down(cloud, "cell2"))
            return reply

        monkeypatch.setattr(Api, "request", send)
        status, lines = smoke(cloud)

    boot, clean_up = (line for line in lines if line.startswith("FAIL"))
    assert status == 1
    assert "is down" in boot
    assert "is down" in clean_up and "may be left" in clean_up
