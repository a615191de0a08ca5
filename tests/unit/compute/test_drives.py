"""Finding drives. Mounting needs root, so here a file says what is mounted."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from nova_diskanti.compute import devices
from nova_diskanti.compute.drives import Drives
from nova_diskanti.compute.errors import DriveError


class Bay:
    """Mount points under one folder, and the service's view of them."""

    def __init__(self, root):
        self.root = root
        self.pattern = f"{root}/mnt/*"

    def mount(self, name, device=None):
        (self.root / "mnt" / name).mkdir(parents=True)
        (self.root / "mnt" / name / "device").write_text(device or name)
        return self.root / "mnt" / name

    def unmount(self, name):
        (self.root / "mnt" / name).rename(self.root / f"away-{name}")
        (self.root / "mnt" / name).mkdir()

    def remount(self, name, at):
        (self.root / f"away-{name}").replace(self.root / "mnt" / at)

    def start(self, *patterns):
        drives = Drives([*map(str, patterns)] or [self.pattern], self.root / "registry")
        drives.start()
        return drives


@pytest.fixture
def bay(tmp_path, monkeypatch):
    def under(mount):
        marker = mount / "device"
        return frozenset(marker.read_text().split()) if marker.exists() else None

    monkeypatch.setattr(devices, "under", under)
    return Bay(tmp_path.resolve())


def by_mount(drives):
    return {d.path.readlink().parent.name: d for d in drives.refresh() if not d.retired}


def test_identity_survives_a_reordered_list_and_swapped_mount_points(bay):
    a, b = bay.mount("a"), bay.mount("b")
    before = by_mount(bay.start(a, b))
    (before["a"].path / "disk").write_text("data")
    bay.unmount("a"), bay.unmount("b"), bay.remount("a", "b"), bay.remount("b", "a")
    after = by_mount(bay.start(b, a))
    assert (after["b"].id, after["a"].id) == (before["a"].id, before["b"].id)
    assert (before["a"].path / "disk").read_text() == "data"


def test_start_names_everything_that_is_wrong(bay):
    bay.mount("a", "sda"), bay.mount("b", "sdb sda"), bay.mount("c"), bay.unmount("c")
    with pytest.raises(DriveError) as error:
        bay.start(bay.pattern, "/no/such/*", "relative")
    for cause in (
        "mnt/b are both on device sda",
        "nothing is mounted on",
        "/no/such/*",
        "rel",
    ):
        assert cause in str(error.value)
    assert not os.listdir(bay.root / "mnt" / "c")


def test_one_mount_point_listed_twice_is_refused(bay):
    with pytest.raises(DriveError, match="are both on device a"):
        bay.start(bay.mount("a"), bay.pattern)


def test_qemus_user_can_enter_a_drives_folder(bay):
    bay.mount("a")
    before = os.umask(0o022)
    try:
        (drive,) = bay.start().refresh()
    finally:
        os.umask(before)
    assert drive.path.stat().st_mode & 0o777 == 0o755


def test_no_drives_is_refused(bay):
    with pytest.raises(DriveError, match="is empty"):
        Drives([], bay.root / "registry").start()


def test_a_cloned_drive_is_refused(bay):
    a = bay.mount("a")
    bay.start()
    clone = shutil.copytree(a, a.with_name("0"))
    (clone / "device").write_text("other")
    with pytest.raises(DriveError, match=r"mnt/a and .*mnt/0 both hold"):
        bay.start()


def test_a_missing_drive_cannot_be_written_to_until_it_returns(bay):
    a, _ = bay.mount("a"), bay.mount("b")
    drives = bay.start()
    drive = by_mount(drives)["a"]
    bay.unmount("a")
    with pytest.raises(DriveError, match="nothing is mounted"):
        drives.require(drive.id)
    with pytest.raises(FileNotFoundError):
        (drive.path / "disk").touch()
    assert not os.listdir(a)
    assert by_mount(drives)["b"].problem is None
    bay.remount("a", "a")
    assert drives.require(drive.id).total_gb == drive.total_gb > 0


@pytest.mark.parametrize("code, usable", [(errno.EROFS, False), (errno.ENOSPC, True)])
def test_a_read_only_drive_has_a_problem_and_a_full_one_has_not(
    bay, monkeypatch, code, usable
):
    def refuse(dir):
        raise OSError(code, os.strerror(code))

    bay.mount("a")
    drives = bay.start()
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    assert (by_mount(drives)["a"].problem is None) == usable


def test_a_replaced_drive_is_retired_and_the_new_one_added_without_a_restart(bay):
    a = bay.mount("a")
    drives = bay.start()
    old = by_mount(drives)["a"]
    bay.unmount("a")
    (a / "device").write_text("new")
    retired = {drive.id: drive.retired for drive in drives.refresh()}
    assert retired == {old.id: True, by_mount(drives)["a"].id: False}


def test_only_a_mount_point_has_devices(tmp_path):
    assert devices.under(Path("/"))
    assert devices.under(tmp_path) is None


def test_partitions_and_volumes_lead_to_whole_drives(tmp_path):
    for partition in ("sda/sda1", "sdb/sdb2"):
        (tmp_path / partition).mkdir(parents=True)
        (tmp_path / partition / "partition").touch()
        link = tmp_path / "dm-0" / "slaves" / Path(partition).name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(tmp_path / partition)
    assert devices._whole(tmp_path / "dm-0") == {"sda", "sdb"}
