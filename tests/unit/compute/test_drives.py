"""Finding drives."""

import errno
import os
import shutil
import tempfile

import pytest

from nova_diskanti.cloud.drives import Reason
from nova_diskanti.compute import devices
from nova_diskanti.compute.drives import Drives
from nova_diskanti.compute.errors import DriveError

from .bay import by_mount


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


@pytest.mark.parametrize(
    "code, reason", [(errno.EROFS, Reason.FAILED), (errno.ENOSPC, Reason.FULL)]
)
def test_a_read_only_drive_has_a_problem_and_a_full_one_has_not(
    bay, monkeypatch, code, reason
):
    def refuse(**options):
        raise OSError(code, os.strerror(code))

    bay.mount("a")
    drives = bay.start()
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    drive = by_mount(drives)["a"]
    assert (drive.reason, drive.problem is None) == (reason, reason is Reason.FULL)


def test_a_replaced_drive_is_retired_and_the_new_one_added_without_a_restart(bay):
    a = bay.mount("a")
    drives = bay.start()
    old = by_mount(drives)["a"]
    bay.unmount("a")
    (a / "device").write_text("new")
    retired = {drive.id: drive.retired for drive in drives.refresh()}
    assert retired == {old.id: True, by_mount(drives)["a"].id: False}


def test_a_drive_that_is_gone_keeps_its_serial_across_a_restart(bay, monkeypatch):
    found = devices.Hardware("/dev/sdb1", "WD-123", "hdd")
    monkeypatch.setattr(devices, "describe", lambda mount, names: found)
    a, b = bay.mount("a"), bay.mount("b")
    lost = by_mount(bay.start())["a"]
    bay.unmount("a")
    drive = next(d for d in bay.start(b).latest() if d.id == lost.id)
    assert (drive.reason, drive.mount) == (Reason.REMOVED, a)
    assert (drive.device, drive.serial, drive.drive_class) == found


def test_the_operators_class_wins_and_the_first_pair_counts(bay, monkeypatch):
    found = devices.Hardware(drive_class="ssd")
    monkeypatch.setattr(devices, "describe", lambda mount, names: found)
    for name in ("a1", "a2", "b", "c"):
        bay.mount(name)
    (bay.root / "alias").symlink_to("mnt")
    pairs = {"mnt/a1/": "Fast", "alias/a*": "bulk", "mnt/b": ""}
    drives = bay.start(classes={f"{bay.root}/{k}": v for k, v in pairs.items()})
    classes = {name: drive.drive_class for name, drive in by_mount(drives).items()}
    assert classes == {"a1": "fast", "a2": "bulk", "b": None, "c": "ssd"}


@pytest.mark.parametrize(
    ("pattern", "name", "cause"),
    [
        ("/srv/a", "very-fast", "the class 'very-fast'"),
        ("/srv/a", "any", "the class 'any'"),
        ("fast", "/srv/a", "MOUNT_POINT:CLASS"),
    ],
)
def test_a_wrong_class_is_refused_at_start(bay, pattern, name, cause):
    bay.mount("a")
    with pytest.raises(DriveError, match=cause):
        bay.start(classes={pattern: name})


def test_a_class_for_no_drive_is_logged(bay, caplog):
    bay.mount("a")
    bay.start(classes={"/srv/drivs/a": "fast"})
    assert "/srv/drivs/a, which matches no drive" in caplog.text
