"""Every operation, on each image back end. Each boot ends in a checked delete.

The longest tests come first, so that the overlapping ones end together.
"""

import contextlib

import pytest

from tests.stack import shapes
from tests.stack.guest import RESCUE
from tests.stack.host import INSTANCES
from tests.stack.waiting import eventually, together

pytestmark = pytest.mark.parametrize(
    "lab", ["qcow2", "flat"], indirect=True, scope="module"
)


def travelling_shapes(lab):
    """Before and after a resize. Between hosts, a flat disk's holes travel too."""
    if lab.images_type == "flat":
        return shapes.LIGHT, shapes.LIGHT
    return shapes.SPREAD, shapes.LARGER


@pytest.mark.overlap
def test_cold_migration_reverted_over_ssh_and_resize_confirmed(lab):
    shape, resized = travelling_shapes(lab)
    with lab.boot(lab.ssh_host, shape) as guest:
        guest.cold_move(lab.rsync_host, revert=True)
        guest.cold_move(lab.rsync_host, resized)


@pytest.mark.overlap
def test_resize_reverted_over_rsync_and_cold_migration_confirmed(lab):
    shape, resized = travelling_shapes(lab)
    with lab.boot(lab.rsync_host, shape) as guest:
        guest.cold_move(lab.ssh_host, resized, revert=True)
        guest.cold_move(lab.ssh_host)


@pytest.mark.overlap
def test_resize_on_the_same_host_reverted_and_confirmed(lab):
    with lab.boot(lab.rsync_host) as guest:
        guest.cold_move(guest.host, shapes.LARGER, revert=True)
        # A new policy: one disk must join the root on its drive.
        guest.cold_move(guest.host, shapes.SPREAD_EPHEMERAL)


@pytest.mark.overlap
def test_live_migration_rolled_back_and_completed_with_a_config_drive(lab):
    def check_config_drive():
        path = f"{INSTANCES}/{guest.id}/disk.config"
        assert path in guest.host.open_files(guest.id).values()
        content = guest.host.node.path(path).read_bytes()
        assert content.count(guest.id.encode()), "the config drive is not its own"

    def set_speed(megabytes):
        source.node.run("virsh", "migrate-setspeed", guest.id, str(megabytes))

    def under_way():
        assert target.qemu(guest.id)
        assert target.files_on_drives(guest.id)
        assert "Data processed" in source.node.run("virsh", "domjobinfo", guest.id)

    shape, _ = travelling_shapes(lab)
    with lab.boot(lab.ssh_host, shape, config_drive=True) as guest:
        source = guest.host
        check_config_drive()

        set_speed(1)
        target = guest.begin_live_migration()
        migration = guest.wait_for_migration("running")
        eventually(under_way)
        lab.compute.call("DELETE", f"{guest.url}/migrations/{migration['id']}")
        # Nova 34 rolls back, and then reports libvirt's "canceled" as a failure.
        guest.wait("ERROR", passing=["ACTIVE"])
        guest.do("os-resetState", {"state": "active"})
        assert guest.host is source
        guest.check(booted=False)

        set_speed(10_000)
        guest.live_migrate()
        # Only a new QEMU shows that the links at the destination are right.
        guest.hard_reboot()
        check_config_drive()


@pytest.mark.overlap
def test_reboot_stop_start_and_rescue(lab):
    with lab.boot() as guest:
        guest.do("reboot", {"type": "SOFT"})
        guest.check(booted=True)

        guest.hard_reboot()

        guest.do("os-stop", status="SHUTOFF")
        assert not guest.host.qemu(guest.id)
        guest.check_nothing_left()
        guest.do("os-start")
        guest.check(booted=True)

        guest.do("rescue", {}, "RESCUE")
        guest.rescued = True
        guest.check(booted=True)

        guest.do("unrescue")
        guest.rescued = False
        guest.forget(RESCUE)
        guest.check(booted=True)


@pytest.mark.overlap
def test_shelve_unshelve_and_rebuild(lab):
    with lab.boot(lab.ssh_host) as guest:
        guest.begin("shelve")
        guest.wait("SHELVED_OFFLOADED", passing=["SHELVED"])
        assert guest.host is None
        guest.check_nothing_left()

        # Nova shelves the root disk alone.
        guest.do("unshelve", {"host": lab.rsync_host.name})
        assert guest.host is lab.rsync_host
        guest.forget("disk.eph0", "disk.eph1", "disk.swap")
        guest.check(booted=True)

        guest.do("rebuild", {"imageRef": lab.image})
        guest.forget()
        guest.check(booted=True)


@pytest.mark.overlap
def test_snapshot_and_boot_from_it_with_disks_mapped_by_the_user(lab):
    with lab.boot() as guest, contextlib.ExitStack() as undo:
        image = guest.do("createImage", {"name": "test"})["image_id"]
        undo.callback(lab.images.delete_image, image)
        assert lab.images.get_image(image).status == "active"
        stamps = {"disk": guest.stamps["disk"]}
        guest.check(booted=False)

        local = {"destination_type": "local", "delete_on_termination": True}
        mappings = [
            {"source_type": "image", "uuid": image, "boot_index": 0, **local},
            {"source_type": "blank", "volume_size": 1, "boot_index": -1, **local},
            {"source_type": "blank", "volume_size": 2, "boot_index": -1, **local},
        ]
        fields = {"imageRef": image, "block_device_mapping_v2": mappings}
        with lab.boot(None, shapes.MAPPED, stamps, **fields):
            guest.check(booted=False)


def test_evacuation_and_restart_of_the_service(lab):
    source, target = lab.ssh_host, lab.rsync_host
    query = f"/os-services?binary=nova-compute&host={source.name}"
    service = f"/os-services/{lab.compute.get(query)['services'][0]['id']}"

    with contextlib.ExitStack() as guests:
        leaving, staying = together(
            lambda: guests.enter_context(lab.boot(source)),
            lambda: guests.enter_context(lab.boot(source)),
        )

        source.service.kill()
        lab.compute.call("PUT", service, {"forced_down": True})
        try:
            source.node.run("virsh", "destroy", leaving.id)
            leaving.do("evacuate", {})
            # Nova reports the server active before it records the new host.
            leaving.wait_for_migration("done")
            leaving.wait()
        finally:
            source.service.start(source.options)
            lab.compute.call("PUT", service, {"forced_down": False})

        assert leaving.host is target
        leaving.forget()
        leaving.check(booted=True)
        staying.check(booted=False)
        staying.hard_reboot()
