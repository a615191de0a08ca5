"""No move takes local disks between image back ends that Nova cannot copy between."""

import pytest
from nova.tests.functional.api.client import OpenStackApiException
from oslo_upgradecheck.upgradecheck import Code

from nova_diskanti.demo.cloud import DISKANTI, STOCK
from nova_diskanti.demo.hypervisor import FakeHypervisor

from . import stock
from .audit_steps import audit, kinds
from .base import SPREAD, host_of, refused
from .passes import Site
from .test_moves import LIVE, finish, last_move
from .test_status import expect

BOTH = pytest.mark.parametrize(
    "scheduler", [DISKANTI, STOCK], ids=["service", "filter"]
)


@pytest.fixture(autouse=True)
def _hosts_say_they_are_libvirt(monkeypatch):
    report = FakeHypervisor.get_available_resource
    monkeypatch.setattr(
        FakeHypervisor,
        "get_available_resource",
        lambda *args: report(*args) | {"hypervisor_type": "QEMU"},
    )


def start(start_cloud, scheduler):
    config = {"filter_scheduler": stock.documented()} if scheduler == STOCK else {}
    return start_cloud(scheduler=scheduler, config=config)


def declare(cloud, images_type, *hosts):
    cloud.add_aggregate(hosts[0], hosts, {"diskanti:images_type": images_type})


def stays(cloud, server, action, body):
    before = host_of(cloud.api.get_server(server["id"]))
    try:
        cloud.act(server, action, body)
    except OpenStackApiException as error:
        assert "No valid host" in str(error)
    last_move(cloud, "error")
    return host_of(cloud.api.get_server(server["id"])) == before


@BOTH
def test_the_scheduler_keeps_disks_on_their_back_end(start_cloud, scheduler):
    cloud = start(start_cloud, scheduler)
    cloud.host("ceph", drives=[], cost=900)
    cloud.host("drives", cost=1)
    cloud.add_flavor("web")
    server, local = cloud.boot("web", host="ceph"), cloud.boot("web", host="drives")

    assert stays(cloud, local, "os-migrateLive", LIVE)
    cloud.set_service("ceph", status="disabled")  # Or it would migrate to itself.
    assert stays(cloud, server, "migrate", None)
    assert "from ceph (image back end: not declared) to drives" in cloud.log
    expect("Image back ends", Code.WARNING, "1 host (ceph)", "default_images_type")

    cloud.host("ceph2", drives=[], cost=900)
    cloud.host("other-pool", drives=[], cost=2)
    declare(cloud, "rbd", "ceph", "ceph2")
    declare(cloud, " RBD:slow", "other-pool")
    expect("Image back ends", Code.SUCCESS)
    expect("Aggregate metadata", Code.SUCCESS)
    assert stays(cloud, server, "migrate", {"host": "drives"})
    assert stays(cloud, local, "migrate", {"host": "ceph2"})
    assert host_of(cloud.act(server, "migrate")) == "ceph2"
    finish(cloud, server, "confirmResize")

    cloud.set_service("ceph", status="enabled")
    cloud.set_service("ceph2", forced_down=True)
    assert cloud.act(server, "evacuate", {})["OS-EXT-SRV-ATTR:host"] == "ceph"


def test_a_pass_moves_disks_only_between_back_ends_that_it_knows(cloud):
    site = Site(cloud)
    cloud.add_flavor("web")
    cloud.host("drives", cost=1)
    for name in ("ceph", "files"):
        cloud.host(name, drives=[], cost=900)
        cloud.boot("web", name=name, host=name)
    site.run()
    assert site.where() == {"ceph": "ceph", "files": "files"}
    assert "image back end of its host is not known" in str(site.records())

    declare(cloud, "rbd", "ceph")
    cloud.configure({"diskanti": {"default_images_type": "qcow2"}})
    site.run()
    assert site.where() == {"ceph": "ceph", "files": "drives"}


@BOTH
def test_a_root_that_the_flavor_does_not_size_claims_its_image(start_cloud, scheduler):
    cloud = start(start_cloud, scheduler)
    cloud.host("small", drives=[1, 39], cost=1)
    cloud.add_flavor("any", root_gb=0, specs=SPREAD)
    image = {"name": "large", "min_disk": 40, "status": "active", "properties": {}}
    image = cloud.runtime.glance.create(None, image)["id"]
    assert refused(cloud.boot("any", imageRef=image))

    cloud.host("large", drives=[1, 40], cost=100)
    server = cloud.boot("any", imageRef=image)
    assert cloud.drives(server["id"]) == {("large", 1): 40}
    assert kinds(audit(hosts=False)) == []
