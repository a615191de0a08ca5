"""Instances that stock Nova made before the driver was installed."""

import contextlib

from tests.stack import shapes
from tests.stack.waiting import together


def test_instances_from_before_the_driver_keep_working_and_move_onto_drives(lab):
    source, target = lab.rsync_host, lab.ssh_host
    options = source.options

    def boot():
        guest = guests.enter_context(lab.create(source, shapes.NO_POLICY))
        guest.made_by_stock_nova = True
        guest.wait()
        guest.check_data(booted=True)
        return guest

    def check_in_place(guest, booted):
        guest.check_data(booted=booted)
        assert guest.layout() == {"no drive": ("disk", "disk.eph0", "disk.swap")}
        assert lab.placement.claims(guest.id).keys() == {source.name}

    def reboot_and_migrate(guest):
        guest.do("reboot", {"type": "HARD"})
        check_in_place(guest, booted=True)
        guest.cold_move(target)

    def live_migrate(guest):
        check_in_place(guest, booted=False)
        guest.live_migrate()

    with contextlib.ExitStack() as guests:
        source.service.stop()
        try:
            for provider in source.drives():
                lab.placement.call("DELETE", lab.placement.url(provider))
            source.configure({"DEFAULT": {"compute_driver": "libvirt.LibvirtDriver"}})
            one, other = together(boot, boot)
        finally:
            source.configure(options)
        assert source.drives().keys() <= lab.placement.providers().keys()

        together(lambda: reboot_and_migrate(one), lambda: live_migrate(other))
