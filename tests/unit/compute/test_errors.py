"""The driver's errors as a server's fault shows them: built, and cut, by Nova."""

import uuid

import pytest
from nova import exception
from nova.compute import utils as compute_utils

from nova_diskanti.cloud import disks
from nova_diskanti.cloud.api import ApiError
from nova_diskanti.compute import claims, cold, errors
from nova_diskanti.compute.drives import Drives
from nova_diskanti.compute.transport import Destination

#: A drive that is not mounted. Its id is as long as a real one.
DRIVE = str(uuid.UUID(int=9))
MOUNT = "/srv/drives/pci-0000:3b:00.0-sas-phy12-lun-0"
INFOS = [{"path": "/any/disk.eph0", "type": "qcow2"}]


def transfer(home):
    (home.path / "disk.eph0").write_text("data")
    return cold.Transfer(home, INFOS, {"disk.eph0": DRIVE}, Destination(None))


def check(home):
    transfer(home).check()


def send(home):
    transfer(home).send(home.path)


def send_a_lost_disk(home):
    transfer(home).send(home.instances)


def receive(home):
    cold.receive(home, INFOS, sparse=True)


def copy_to_the_drive(home):
    (home.path / "disk").write_text("data")
    home.place({"disk": DRIVE}, lambda file: None)


def copy_from_the_drive(home):
    home.link("disk", home.new_file("disk", DRIVE))
    home.place({"disk": "one"}, lambda file: None)


def write_a_note(home):
    home.write_note("no/such/note")


def require_the_drive(home):
    registry = home.instances / "drives"
    registry.mkdir()
    (registry / DRIVE).symlink_to(f"{MOUNT}/diskanti-{DRIVE}")
    Drives([], registry).require(DRIVE)


@errors.as_host_error()
def assign_the_wrong_sizes(home):
    layout = disks.Layout(disks.DiskPolicy.NONE, (disks.Bundle(("disk",), 5),))
    claims.assign(layout, {"p": {"resources": {"CUSTOM_DISKANTI_GB": 4}}}, {"p": DRIVE})


@errors.as_host_error()
def lose_placement(home):
    raise ApiError("placement: 503 " + "<html>" * 100)


@pytest.mark.parametrize(
    ("fail", "subject", "step"),
    [
        (check, f"drive {DRIVE}", "then try again."),
        (send, f"disk.eph0 to drive {DRIVE}", "then try again."),
        (send_a_lost_disk, "Cannot send the disks", "then try again."),
        (receive, "disk.eph0 did not arrive", "audit to find the folder."),
        (copy_to_the_drive, f"disk to drive {DRIVE}", "then try again."),
        (copy_from_the_drive, f"disk is on drive {DRIVE}", "then try again."),
        (write_a_note, "instance folder", "then try again."),
        (require_the_drive, f"Drive {MOUNT}", "then try again."),
        (assign_the_wrong_sizes, "disks to drives", "Run nova-diskanti audit."),
        (lose_placement, "claim the drives", "then try again."),
    ],
)
def test_a_fault_names_its_subject_and_the_next_step(home, fail, subject, step):
    with pytest.raises(errors.HostError) as raised:
        fail(home)
    aborted = exception.BuildAbortException(
        instance_uuid=home.uuid, reason=raised.value
    )
    for error in (raised.value, aborted):
        message = compute_utils.exception_to_dict(error)["message"]
        assert subject in message
        assert step in message
