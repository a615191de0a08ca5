"""Reading the mount table and sysfs, laid out as the kernel lays them out."""

from pathlib import Path

import pytest

from nova_diskanti.compute import devices

MOUNT = Path("/srv/my drives/a")
#: Each whole device's files. A SATA drive's serial follows the header of its page.
DEVICES = {
    "sda": {"queue/rotational": b"1\n", "device/vpd_pg80": b"\0\x80\0\x20   WD-12  "},
    "sdb": {"queue/rotational": b"0\n", "device/vpd_pg80": b"\0\x80\0\x04S3Z9"},
    "nvme0n1": {"queue/rotational": b"0\n", "device/serial": b"PHLJ01    \n"},
    "vda": {"queue/rotational": b"1\n", "serial": b""},
}


@pytest.fixture
def mount(tmp_path, monkeypatch):
    """Return a function that mounts a stack of devices, each on those after it."""
    block = tmp_path / "block"
    for name, files in DEVICES.items():
        for file, content in (files | {f"{name}p1/partition": b"1\n"}).items():
            (block / name / file).parent.mkdir(parents=True, exist_ok=True)
            (block / name / file).write_bytes(content)
    monkeypatch.setattr(devices, "_SYSFS", tmp_path)
    monkeypatch.setattr(devices, "_MOUNTS", tmp_path / "mountinfo")

    def mount(layers, members):
        below = [block / name / f"{name}p1" for name in members]
        for name in reversed(layers):
            (block / name / "slaves").mkdir(parents=True)
            for part in below:
                (block / name / "slaves" / part.name).symlink_to(part)
            below = [block / name]
        (tmp_path / "dev/block").mkdir(parents=True)
        for top in below:
            (tmp_path / "dev/block/8:17").symlink_to(top)
        (tmp_path / "mountinfo").write_text(
            "29 1 0:40 / /srv/my\\040drives/a rw - autofs systemd-1 rw\n"
            "30 29 8:17 / /srv/my\\040drives/a rw shared:1 - xfs /dev/the-source rw\n"
        )
        return devices.under(MOUNT)

    return mount


@pytest.mark.parametrize(
    ("layers", "members", "serial", "drive_class"),
    [
        ([], ["sda"], "WD-12", "hdd"),
        ([], ["sdb"], "S3Z9", "ssd"),
        ([], ["vda"], None, "hdd"),
        (["dm-1", "dm-0"], ["nvme0n1"], "PHLJ01", "nvme"),
        (["md0"], ["nvme0n1", "sdb"], "PHLJ01,S3Z9", "ssd"),
        (["dm-0", "md0"], ["sda", "sdb"], "WD-12,S3Z9", "hdd"),
    ],
)
def test_a_mount_is_described_by_the_whole_drives_under_it(
    mount, layers, members, serial, drive_class
):
    names = mount(layers, members)
    assert names == set(members)
    assert devices.describe(MOUNT, names) == ("/dev/the-source", serial, drive_class)


def test_a_file_system_with_no_block_device_has_no_class(mount):
    assert devices.describe(MOUNT, mount([], [])).drive_class is None


def test_only_a_mount_point_has_devices(tmp_path):
    assert devices.under(Path("/"))
    assert devices.under(tmp_path) is None
