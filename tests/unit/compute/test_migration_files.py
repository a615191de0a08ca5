"""What a migration leaves behind, on real files: linked, kept or deleted."""

import nova.conf
import pytest

from nova_diskanti.compute import cold, copies, folder
from nova_diskanti.compute.errors import DiskMissing
from nova_diskanti.compute.folder import Folder
from nova_diskanti.compute.transport import Destination

from .test_files import make


def send(home):
    """Send a root disk from ``_resize`` to drive two; return its file and receipts."""
    old = Folder(home.instances, home.uuid, "_resize")
    make(old, "disk")
    infos = [{"path": str(home.path / "disk"), "type": "qcow2"}]
    transfer = cold.Transfer(home, infos, {"disk": "two"}, Destination(None))
    return transfer.files["disk"], transfer.send(old.path)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_truncated_disk_is_not_linked(home, restarted):
    file, receipts = send(home)
    file.write_text("data")
    with pytest.raises(DiskMissing):
        cold.recover(home) if restarted else cold.receive(home, receipts, sparse=True)
    assert not home.links()


def test_a_start_does_not_go_back_to_the_disks_from_before_a_resize(home):
    file, receipts = send(home)
    cold.receive(home, receipts, sparse=True)
    cold.recover(home)
    assert home.links() == {"disk": file}


def test_a_folder_with_a_disk_is_not_taken_for_a_failed_transfer(home):
    for name in ("disk.info", "disk"):
        (home.path / name).write_text("data")
    cold.discard_received(home)
    assert home.plain() == ["disk"]


def test_the_old_disks_are_kept_if_the_new_ones_cannot_be_checked(home, trash):
    old = Folder(home.instances, home.uuid, "_resize")
    file = make(old, "disk")
    home.path.rmdir()
    home.path.write_text("not a folder")
    copies.keep_unless_copied(None, old, nova.conf.CONF.host)
    (kept,) = folder.kept(home.instances, home.uuid)
    assert kept.links() == {"disk": file}
