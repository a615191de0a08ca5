"""The file of a replaced disk stays on its drive, wherever a kill falls."""

import pytest

from nova_diskanti.compute import folder
from nova_diskanti.compute.trash import Trash

SERVER = "6f0e7c1a-52b4-4c7e-9d38-0a1b2c3d4e5f"


@pytest.fixture
def disk(tmp_path):
    inst_dir = folder.Folder(tmp_path, SERVER)
    file = inst_dir.new_file("disk", "drive")
    file.parent.mkdir(parents=True)
    file.write_text("data")
    inst_dir.link("disk", file)
    return inst_dir, file


def test_a_kept_file_outlasts_its_link_and_a_restart(tmp_path, disk):
    inst_dir, file = disk
    trash = Trash(tmp_path)
    trash.mark(file)
    trash.keep(file)
    inst_dir.link("disk", inst_dir.new_file("disk", "other"))
    for _ in range(2):
        Trash(tmp_path).empty()
    assert file.read_text() == "data"
    assert not list((tmp_path / folder.MARKS).iterdir())


def test_a_file_that_was_never_replaced_goes_with_its_server(tmp_path, disk):
    inst_dir, file = disk
    trash = Trash(tmp_path)
    with trash.deleting_unused(SERVER):
        trash.keep(file)
    with trash.deleting_unused(SERVER):
        (inst_dir.path / "disk").unlink()
    assert not file.exists()
