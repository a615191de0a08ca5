"""A host's way back to stock Nova, and from there onto drives, with its guests."""

import contextlib
import functools

from tests.stack import controller, shapes
from tests.stack.waiting import eventually, together

STOCK = {"DEFAULT": {"compute_driver": "libvirt.LibvirtDriver"}}
OFF_DRIVES = {
    "DEFAULT": {"update_resources_interval": 3},
    "diskanti": {"move_disks_on_start": "off-drives"},
}
ONTO_DRIVES = {"diskanti": {"move_disks_on_start": "onto-drives"}}


def check_in_folder(guest, booted):
    guest.check_data(booted=booted)
    assert guest.layout() == {"no drive": tuple(sorted(guest.shape.megabytes))}
    assert guest.lab.placement.claims(guest.id).keys() == {guest.host.name}
    for host in guest.lab.hosts.values():
        assert not host.files_on_drives(guest.id)


def reboot_in_folder(guest):
    guest.do("reboot", {"type": "HARD"})
    check_in_folder(guest, booted=True)


def migrate_to_folder(guest):
    target = guest.lab.other(guest.host)
    guest.do("migrate", {"host": target.name}, "VERIFY_RESIZE")
    guest.confirm()
    guest.forget("disk.swap")
    # The source's files go just after the server is active again.
    eventually(lambda: _assert_gone(guest, guest.lab.other(target)))
    check_in_folder(guest, booted=True)


def _assert_gone(guest, host):
    assert not host.folders(guest.id) and not host.files_on_drives(guest.id)


def test_a_host_goes_back_to_stock_nova_and_is_converted_again(lab):
    host, other = lab.rsync_host, lab.ssh_host
    options = host.options

    def boot_on_stock(shape=shapes.NO_POLICY):
        guest = guests.enter_context(lab.create(host, shape))
        guest.made_by_stock_nova = True
        guest.wait()
        check_in_folder(guest, booted=True)
        return guest

    def has_no_drives():
        assert not host.drives().keys() & lab.placement.providers().keys()

    def to_stock_and_back(guest):
        """Off its drives by a migration; then stock Nova's rsync must find files."""
        guest.begin_live_migration()
        guest.wait_for_migration("completed")
        guest.wait()
        check_in_folder(guest, booted=False)
        migrate_to_folder(guest)

    with contextlib.ExitStack() as guests:
        guests.callback(host.configure, options)
        stays, visitor = together(
            lambda: guests.enter_context(lab.boot(host)),
            lambda: guests.enter_context(lab.boot(other)),
        )
        with controller.stock_scheduler():
            host.configure(options | OFF_DRIVES)
            reboot_in_folder(stays)
            eventually(has_no_drives)
            host.configure(options | STOCK)
            stays.made_by_stock_nova = visitor.made_by_stock_nova = True
            cold, live, *_ = together(
                boot_on_stock,
                boot_on_stock,
                functools.partial(reboot_in_folder, stays),
                functools.partial(to_stock_and_back, visitor),
            )
            host.configure(options | ONTO_DRIVES)

        assert host.drives().keys() <= lab.placement.providers().keys()
        report = controller.audit(status=1)
        assert {(one["kind"], one["server"]) for one in report["notes"]} == {
            ("off-drives", guest.id) for guest in (cold, live)
        }
        assert {(one["kind"], one["server"]) for one in report["findings"]} == {
            ("shared-drive", guest.id) for guest in (stays, visitor)
        }

        def live_migrate():
            check_in_folder(live, booted=False)
            live.live_migrate()

        together(stays.hard_reboot, lambda: cold.cold_move(other), live_migrate)
