"""What the compute driver's tests do to a cloud of ``compute_hosts``."""

import contextlib
from types import SimpleNamespace

from nova import context as nova_context
from nova import objects
from nova.conf import CONF
from nova.tests.fixtures import libvirt as fakelibvirt

from nova_diskanti.cloud import capacity, drives
from nova_diskanti.demo.cloud import wait_for

from . import compute_tools
from .claims import held


def use(cloud, images, transport):
    options = {"images_type": images, "remote_filesystem_transport": transport}
    changed = CONF.libvirt.images_type.replace("default", "qcow2") != images
    cloud.configure({"libvirt": options})
    for host in cloud.hosts.values() if changed else ():
        host.tick()


def boot(cloud, flavor, host="a", **fields):
    server = cloud.boot(flavor, host=host, **fields)
    assert server["status"] == "ACTIVE", server.get("fault")
    return server, cloud.write(server)


def wait_for_move(cloud, server, *statuses):
    def probe():
        context = nova_context.get_admin_context()
        mine = {"instance_uuid": server["id"]}
        moves = objects.MigrationList.get_by_filters(context, mine)
        return moves and max(moves, key=lambda move: move.id).status in statuses

    wait_for(lambda: cloud.runtime.at_rest() and probe(), statuses, timeout=60)


def finish(cloud, server, action):
    cloud.api.post_server_action(server["id"], {action: None})
    wait_for_move(cloud, server, "confirmed", "reverted")
    cloud.settle()


def cold_move(cloud, server, host):
    assert cloud.act(server, "migrate", {"host": host})["status"] == "VERIFY_RESIZE"
    finish(cloud, server, "confirmResize")


def live_move(cloud, server, host, fail=False):
    begin_live_move(cloud, server, host, fail)
    wait_for_move(cloud, server, "completed", "failed", "error")


def begin_live_move(cloud, server, host, fail=False):
    """QEMU's part: it copies into the files that the destination has made."""
    source, target = cloud.host_of(server), cloud.hosts[host]

    def copy():
        for name, (file, _) in source.disks(server).items():
            made = target.instances / server["id"] / name
            here, there = compute_tools.header(file), compute_tools.header(made)
            assert bool(here and here["backing"]) == bool(there and there["backing"])
            compute_tools.write(made, compute_tools.DATA, compute_tools.read_data(file))

    def migrate(domain):
        try:
            copy()
        except OSError:
            domain.fail_job()
            return
        if fail:
            domain.fail_job()
            return
        xml = domain.XMLDesc(0).replace(str(source.root), str(target.root))
        target.connection.createXML(xml, 0)
        domain.complete_job()
        domain.destroy()
        domain.undefine()

    cloud.on_live_migration = migrate
    # Fake libvirt remembers how a guest's last migration ended.
    domain = source.connection.lookupByUUIDString(server["id"])
    domain._job_type = fakelibvirt.VIR_DOMAIN_JOB_UNBOUNDED
    body = {"os-migrateLive": {"host": host, "block_migration": True}}
    cloud.api.post_server_action(server["id"], body)


@contextlib.contextmanager
def only(cloud, name):
    """Leave the scheduler one host."""
    others = cloud.hosts.keys() - {name}
    cloud.configure({"DEFAULT": {"allow_resize_to_same_host": True}})
    for other in others:
        cloud.set_service(other, status="disabled")
    try:
        yield
    finally:
        for other in others:
            cloud.set_service(other, status="enabled")


def fail_on(cloud, disk, error):
    def before_copy(target):
        if f".{disk}." in target.name:
            target.write_bytes(b"the first part")
            raise error

    cloud.tools.before_copy = before_copy


def on_source(cloud, server):
    return cloud.hosts["a"].uuid in held(cloud, server["id"])


def mount_of(host, server, disk):
    return host.disks(server)[disk][0].parents[1]


def reported(host, mount):
    """What Placement has of the drive on a mount point."""
    get, provider = (
        host.cloud.placement_get,
        host.provider(next(mount.glob("d*")) / "_"),
    )
    traits = get(f"/resource_providers/{provider}/traits")["traits"]
    usage = capacity.usages(get, provider)[drives.RESOURCE_CLASS]
    return SimpleNamespace(
        traits=traits, reason=drives.reason(traits), **usage._asdict()
    )
