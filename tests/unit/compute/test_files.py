"""Links and deletion, on real files."""

import json
import uuid

import pytest
from oslo_concurrency import processutils

from nova_diskanti.compute import folder
from nova_diskanti.compute.errors import DriveError
from nova_diskanti.compute.trash import Trash

UUID = str(uuid.UUID(int=7))


def make(home, disk, drive="one"):
    file = home.new_file(disk, drive)
    file.write_text(f"data of {disk}")
    home.link(disk, file)
    return file


def test_a_plain_disk_moves_onto_its_drive_with_its_holes(home, trash, tmp_path):
    with open(home.path / "disk", "wb") as disk:
        disk.write(b"data" + bytes(2**22))
    home.place({"disk": "two"}, trash.mark)
    file = (home.path / "disk").resolve()
    assert file.parent == tmp_path / "two"
    assert file.read_bytes() == b"data" + bytes(2**22)
    assert file.stat().st_blocks * 512 < 2**20


def test_a_failed_copy_leaves_the_disk_and_no_part_of_it(
    home, trash, tmp_path, monkeypatch
):
    make(home, "disk")
    half = 'head -c 4 "$0" > "$1"; exit 1'
    monkeypatch.setattr(folder, "copy_command", lambda *ends: ("sh", "-c", half, *ends))
    with pytest.raises(DriveError), trash.deleting_unused(UUID):
        home.place({"disk": "two"}, trash.mark)
    assert (home.path / "disk").read_text() == "data of disk"
    assert not list((tmp_path / "two").iterdir())


def test_only_a_file_that_lost_its_link_is_deleted(home, trash):
    kept, dropped = make(home, "disk"), make(home, "disk.eph0")
    partial = dropped.with_name(f".{dropped.name}.Ab12Cd")
    backup = dropped.with_name(f"{dropped.name}.backup")
    # As on the drive of a dead host, plugged in here after an evacuation.
    recovered = home.new_file("disk.eph0", "two")
    foreign = kept.with_name("the-operators-own.img")
    for file in (partial, backup, recovered, foreign):
        file.touch()
    home.link("disk.eph1", foreign)

    with trash.deleting_unused(UUID):
        (home.path / "disk.eph0").unlink()
        (home.path / "disk.eph1").unlink()

    assert not dropped.exists() and not partial.exists()
    assert all(file.exists() for file in (kept, backup, recovered, foreign))


@pytest.mark.parametrize("suffix", ["_resize", "_del", "_kept.1"])
def test_a_folder_that_nova_set_aside_keeps_its_files(home, trash, suffix):
    file = make(home, "disk")
    with trash.deleting_unused(UUID):
        home.path.rename(f"{home.path}{suffix}")
    assert file.exists()


def test_a_sweep_leaves_an_instance_alone_while_it_is_changed(home, trash):
    file = make(home, "disk")
    with trash.deleting_unused(UUID):
        (home.path / "disk").unlink()
        trash.empty()
        home.link("disk", file)
    assert file.exists()


def test_a_lost_folder_deletes_nothing(home, trash):
    file = make(home, "disk")
    with trash.deleting_unused(UUID):
        pass
    (home.path / "disk").unlink()
    trash.empty()
    assert file.exists()


def test_a_delete_outlasts_a_missing_drive_and_a_restart(home, trash, tmp_path):
    file = make(home, "disk")
    (tmp_path / "one").rename(tmp_path / "away")
    assert home.missing() == ["disk"]
    with trash.deleting_unused(UUID):
        (home.path / "disk").unlink()
    (tmp_path / "away").rename(tmp_path / "one")
    assert file.exists()
    Trash(home.instances).empty()
    assert not file.exists()


def test_a_manifest_protects_files_until_it_is_dropped(home, trash):
    file = home.new_file("disk", "one")
    file.touch()
    name = str(file.relative_to(home.instances))
    home.new_manifest().write_text(json.dumps({"disk": name}))
    home.new_manifest().write_text('{"disk": "cut sho')
    with trash.deleting_unused(UUID):
        pass
    assert file.exists()
    with trash.deleting_unused(UUID):
        home.drop_manifests()
    assert not file.exists()


def test_a_file_outside_the_drives_is_not_deleted(home, trash, tmp_path):
    rescued = tmp_path / home.new_file("disk", "one").name
    rescued.touch()
    home.link("disk", rescued)
    with trash.deleting_unused(UUID):
        (home.path / "disk").unlink()
    assert rescued.exists()


def test_a_link_by_another_path_still_protects_its_file(home, trash):
    file = make(home, "disk")
    with trash.deleting_unused(UUID):
        home.link("disk", file.resolve())
    assert file.exists()


def test_a_failed_copy_off_a_drive_leaves_the_disk(home, trash, monkeypatch):
    file = make(home, "disk")
    half = 'head -c 4 "$0" > "$1"; exit 1'
    monkeypatch.setattr(folder, "copy_command", lambda *ends: ("sh", "-c", half, *ends))
    with pytest.raises(processutils.ProcessExecutionError), trash.deleting_unused(UUID):
        home.move_off_drives()
    assert list(home.path.iterdir()) == [home.path / "disk"]
    assert file.read_text() == (home.path / "disk").read_text() == "data of disk"
