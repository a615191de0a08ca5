"""A server's disks move to other drives of its host, among Nova's own operations."""

import fcntl
import struct
import uuid
from pathlib import Path
from unittest import mock

import pytest
from lxml import etree
from nova import context as nova_context
from nova.tests.fixtures import libvirt as fakelibvirt
from nova.tests.functional.api.client import OpenStackApiException

from nova_diskanti.cloud import capacity, drive_moves, drives, host_calls
from nova_diskanti.cloud.drive_moves import State
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.compute import move_plan, move_steps
from nova_diskanti.compute.folder import Folder
from nova_diskanti.demo.cloud import IMAGE, wait_for

from . import block_jobs, compute_tools, drive_move_cloud
from .audit_steps import audit
from .claims import held, hold
from .compute_steps import cold_move, live_move, use
from .drive_move_cloud import Guest

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    classes = {"a": ["fast", "fast", "bulk", "bulk"]}
    with drive_move_cloud.Cloud(tmp_path_factory.mktemp("hosts"), classes) as cloud:
        yield cloud
        cloud.assert_sound()


@pytest.fixture
def cloud(shared):
    use(shared, "qcow2", "ssh")
    yield shared
    for server in shared.settle():
        shared.delete(server)
        assert not [p for h in shared.hosts.values() for p in h.leftovers(server)]


@pytest.fixture
def guest(cloud):
    return Guest(cloud)


def take_all_but_1_gb(cloud, provider):
    gb = capacity.usages(Placement().get, provider)[drives.RESOURCE_CLASS].capacity - 1
    rival = str(uuid.uuid4())
    hold(cloud, rival, {provider: {"resources": {drives.RESOURCE_CLASS: gb}}})
    return rival


def refusal(guest, moves):
    before = guest.links(), held(guest.cloud, guest.id)
    with pytest.raises(host_calls.Refused) as refused:
        guest.begin(moves)
    assert (guest.links(), held(guest.cloud, guest.id)) == before
    assert not guest.show()["OS-EXT-STS:task_state"]
    return str(refused.value)


@pytest.mark.parametrize("images", ["qcow2", pytest.param("flat", marks=slow)])
def test_disks_move_live_and_stopped(cloud, images):
    use(cloud, images, "ssh")
    guest = Guest(cloud)
    before, sizes = guest.drives(), sorted(guest.claim().values())
    header = compute_tools.header(guest.folder / "disk")
    new = guest.free_drives()[0]

    with guest.copying() as status:
        assert (status.state, status.drives) == (State.RUNNING, {before["disk"]: new})
        assert guest.show()["status"] == "MIGRATING"
        assert guest.claim()[guest.provider(new)] == 2
        assert guest.claim()[guest.provider(before["disk"])] == 2
        report = audit(heal=True)
        assert not report.findings and not report.healed
        guest.write()
    assert guest.wait().state is State.DONE
    assert guest.drives() == before | {"disk": new, "disk.swap": new}
    assert guest.domain._state == fakelibvirt.VIR_DOMAIN_RUNNING
    assert cloud.last_action(guest.server)["action"] == drive_moves.ACTION
    guest.write()
    guest.assert_whole()

    guest.move()
    guest.write()
    guest.act("os-stop")
    guest.move()
    assert guest.show()["status"] == "SHUTOFF"
    assert compute_tools.header(guest.folder / "disk") == header
    assert (guest.folder / "disk").stat().st_blocks * 512 < 2**20
    assert guest.act("os-start")["status"] == "ACTIVE"
    guest.assert_whole()
    assert sorted(guest.claim().values()) == sizes
    assert not audit().findings


def test_a_disk_can_take_the_drive_that_another_leaves(guest):
    before, new = guest.drives(), guest.free_drives()[0]
    chain = {before["disk"]: before["disk.eph0"], before["disk.eph0"]: new}
    guest.cloud.jobs.converging = False
    begun = guest.begin(chain)
    wait_for(lambda: guest.call("status").total_bytes, "the copy to begin")
    assert guest.claim()[guest.provider(before["disk.eph0"])] == 4
    assert guest.call("start", begun.id, chain).state is State.RUNNING
    with pytest.raises(host_calls.Refused, match="Another move"):
        guest.begin(chain)
    seen, link = [], Folder.link

    def link_and_look(*args):
        link(*args)
        seen.append(guest.drives())

    with mock.patch.object(Folder, "link", link_and_look):
        guest.cloud.jobs.converging = True
        guest.wait()
    assert [at["disk"] != at["disk.eph0"] for at in seen] == [True] * 3

    # A request that is repeated after its move has ended moves nothing again.
    assert guest.call("start", begun.id, chain).state is State.DONE
    assert guest.drives() == {disk: chain[drive] for disk, drive in before.items()}
    guest.assert_whole()


def test_a_request_that_breaks_a_rule_changes_nothing(cloud, guest):
    now, (free, other) = guest.drives(), guest.free_drives()
    root, provider = now["disk"], guest.provider(free)
    assert "disk.eph0 would be there too" in refusal(guest, {root: now["disk.eph0"]})
    assert "there too" in refusal(guest, {root: free, now["disk.eph0"]: free})
    assert "has no disk on drive" in refusal(guest, {free: other})
    assert "both the old and the new" in refusal(guest, {root: root})
    assert "no drive with the ID" in refusal(guest, {root: str(uuid.uuid4())})
    assert "'../..' is not a UUID" in refusal(guest, {root: "../.."})

    Placement().set_trait(provider, drives.DRAINING_TRAIT, True)
    assert "closed" in refusal(guest, {root: free})
    Placement().set_trait(provider, drives.DRAINING_TRAIT, False)

    rival = take_all_but_1_gb(cloud, provider)
    assert "needs 2 GB, and the drive has 1 GB free" in refusal(guest, {root: free})
    hold(cloud, rival, {})

    with guest.host.unmounted(guest.mount(free)):
        assert "remount" in refusal(guest, {root: free})
    with guest.host.unmounted(guest.mount(root)):
        assert "nova-diskanti recover" in refusal(guest, {root: free})

    user = nova_context.RequestContext("user", "project", is_admin=False)
    for call in (
        lambda: drive_moves.start(user, "a", guest.id, str(uuid.uuid4()), {root: free}),
        lambda: drive_moves.status(user, "a", guest.id),
        lambda: drive_moves.abort(user, "a", guest.id, str(uuid.uuid4())),
    ):
        with pytest.raises(host_calls.Refused, match="Only an administrator"):
            call()
    admin = nova_context.get_admin_context()
    with pytest.raises(host_calls.Refused, match="on another host"):
        drive_moves.start(admin, "b", guest.id, str(uuid.uuid4()), {root: free})
    guest.act("suspend")
    assert "The server is suspended" in refusal(guest, {root: free})
    assert guest.call("status") is None


@slow
def test_a_move_keeps_the_class_and_the_dedicated_drive(cloud):
    specs = {"diskanti:root_class": "fast", "diskanti:root_dedicated": "true"}
    cloud.add_flavor("alone", root_gb=1, specs=specs)
    cloud.add_flavor("any", root_gb=1)
    guest, other = Guest(cloud, "alone"), Guest(cloud, "any")
    old, whole = guest.drives()["disk"], held(cloud, guest.id)
    (fast,) = (d for d in guest.free_drives() if guest.mount(d).name in "01")
    bulk = next(d for d in guest.free_drives() if d != fast)
    if other.drives()["disk"] != fast:
        other.move({other.drives()["disk"]: fast})

    assert "needs class fast, and the drive has class bulk" in refusal(
        guest, {old: bulk}
    )
    assert "is dedicated, and the drive has other disks" in refusal(guest, {old: fast})
    assert "dedicated to another server" in refusal(other, {fast: old})
    other.move({fast: bulk})
    with guest.copying({old: fast}):
        both = {guest.provider(old), guest.provider(fast)}
        assert drives.dedicated(held(cloud, guest.id)) == both
    assert guest.wait().state is State.DONE
    whole[guest.provider(fast)] = whole.pop(guest.provider(old))
    assert held(cloud, guest.id) == whole
    assert not audit().findings


@slow
def test_a_drive_that_other_files_have_filled_takes_no_disk(guest):
    before = guest.links()
    with guest.host.filled(guest.mount(guest.free_drives()[0])):
        guest.begin()
        assert "lacks space" in guest.wait().reason
    assert guest.links() == before
    guest.assert_whole()


@slow
def test_a_disk_leaves_a_drive_that_takes_no_writes(guest):
    guest.act("os-stop")
    with guest.host.dead(guest.mount(guest.drives()["disk"])):
        guest.begin()
        assert guest.wait().state is State.DONE
    guest.assert_whole()


def test_nova_refuses_other_operations_and_a_delete_ends_the_move(cloud, guest):
    with guest.copying():
        for action, body in {
            "os-stop": None,
            "reboot": {"type": "HARD"},
            "pause": None,
            "suspend": None,
            "shelve": None,
            "rescue": None,
            "migrate": None,
            "os-migrateLive": {"host": "b", "block_migration": True},
            "resize": {"flavorRef": "1"},
            "rebuild": {"imageRef": IMAGE},
            "createImage": {"name": "snapshot"},
        }.items():
            with pytest.raises(OpenStackApiException) as refused:
                cloud.api.post_server_action(guest.id, {action: body})
            assert refused.value.response.status_code == 409, action
        cloud.delete(guest.server)
    wait_for(cloud.activity.is_idle, "the move to end")
    assert not guest.host.leftovers(guest.server)
    assert not held(cloud, guest.id)
    assert guest.call("status") is None


def test_a_copy_that_is_cut_short_is_undone(cloud, guest):
    before = guest.links()

    def undone(reason):
        status = guest.wait()
        assert status.state is State.FAILED and reason in status.reason
        assert guest.links() == before
        guest.assert_whole()

    with guest.copying() as status:
        guest.call("abort", str(uuid.uuid4()))
        assert guest.call("status").state is State.RUNNING
        guest.call("abort", status.id)
        undone("An administrator aborted")

    with guest.copying():
        # As QEMU does when the new drive fills up.
        block_jobs.running(guest.domain)["vda"].mirror = None
        undone("QEMU gave up copying disk")

    with guest.copying(), mock.patch.object(move_steps, "_CONFIRM_SECONDS", 0):
        cloud.api.post_server_action(guest.id, {"os-resetState": {"state": "active"}})
        undone("its state was reset")

    with guest.copying():
        guest.domain.destroy()
        undone("The guest stopped")


@slow
def test_an_operation_after_a_reset_of_the_state_ends_the_move(cloud, guest):
    before = guest.links()
    with guest.copying():
        cloud.api.post_server_action(guest.id, {"os-resetState": {"state": "active"}})
        guest.act("reboot", {"type": "HARD"})
    guest.host.sweep()
    assert "Another operation" in guest.wait().reason
    assert guest.links() == before
    guest.assert_whole()


@slow
def test_a_copy_that_never_catches_up_is_given_up(cloud, guest):
    cloud.configure({"libvirt": {"live_migration_completion_timeout": 1}})
    with guest.copying():
        assert "did not end in 2 s" in guest.wait().reason
    cloud.configure({"libvirt": {"live_migration_completion_timeout": 800}})
    guest.assert_whole()


@slow
def test_a_paused_guest_stays_paused(guest):
    guest.act("pause")
    guest.move()
    assert guest.domain._state == fakelibvirt.VIR_DOMAIN_PAUSED


@slow
def test_a_claim_that_loses_a_race_fails_the_move(cloud, guest):
    rivals, provider = [], guest.provider(guest.free_drives()[0])
    before, plan = guest.links(), move_plan.plan

    def plan_and_lose(*args):
        record = plan(*args)
        rivals.append(take_all_but_1_gb(cloud, provider))
        return record

    with mock.patch.object(move_plan, "plan", plan_and_lose):
        guest.begin()
    assert "Placement refused the claim" in guest.wait().reason
    hold(cloud, *rivals, {})
    assert guest.links() == before
    guest.assert_whole()


@slow
def test_a_guest_that_pivoted_unknown_to_libvirt_is_powered_off(guest):
    before, locks = guest.links(), []

    def pivot_and_forget(domain, device, flags):
        drive = block_jobs.running(domain)[device]
        if flags & fakelibvirt.VIR_DOMAIN_BLOCK_JOB_ABORT_PIVOT:
            drive.opened = Path(drive.mirror)
            locks.append(drive.opened.open("rb"))
            # QEMU's lock for write permission.
            lock = struct.pack("hhqqi4x", fcntl.F_RDLCK, 0, 101, 1, 0)
            fcntl.fcntl(locks[-1], fcntl.F_OFD_SETLK, lock)
        drive.mirror = None

    with mock.patch.object(fakelibvirt.Domain, "blockJobAbort", pivot_and_forget):
        guest.begin()
        assert "hard reboot the server" in guest.wait().reason
    for lock in locks:
        lock.close()
    assert not guest.domain.isActive()
    assert guest.links() == before
    guest.act("reboot", {"type": "HARD"})
    guest.assert_whole()


@slow
def test_a_snapshot_after_a_live_move_leaves_nothing_on_the_drive(cloud, guest):
    guest.move()
    cloud.configure({"workarounds": {"disable_libvirt_livesnapshot": True}})
    guest.act("createImage", {"name": "snapshot"})
    cloud.configure({"workarounds": {"disable_libvirt_livesnapshot": False}})
    assert guest.written["disk"] in cloud._uploads
    assert not list(guest.host.root.glob("mnt/*/*/disk.info"))


@slow
def test_a_malformed_record_does_not_keep_a_guest_from_starting(guest):
    (guest.folder / "drive-move.json").write_text("{")
    assert guest.act("reboot", {"type": "HARD"})["status"] == "ACTIVE"
    guest.move()


@slow
def test_a_server_migrates_after_a_live_move(cloud, guest):
    def assert_data_on(host):
        for name in ("disk", "disk.eph0"):
            file = cloud.hosts[host].instances / guest.id / name
            assert compute_tools.read_data(file) == guest.written[name]
        cloud.assert_placed(guest.server, cloud.hosts[host])

    def migrate(domain, uri, params, flags):
        for disk in etree.fromstring(params["destination_xml"]).iterfind("*/disk"):
            drive = domain.drives[disk.find("target").get("dev")]
            drive.named = disk.find("source").get("file")
            assert Path(drive.named).parent == guest.folder
        cloud.on_live_migration(domain)

    guest.move()
    cold_move(cloud, guest.server, "b")
    assert_data_on("b")
    cold_move(cloud, guest.server, "a")
    guest.write()
    guest.move()
    with mock.patch.object(fakelibvirt.Domain, "migrateToURI3", migrate):
        live_move(cloud, guest.server, "b")
    assert_data_on("b")


def test_a_host_with_an_older_driver_says_so(cloud):
    dispatcher = cloud.hosts["b"].driver._layout_server.dispatcher
    with (
        mock.patch.object(dispatcher, "endpoints", dispatcher.endpoints[:1]),
        pytest.raises(host_calls.HostTooOld, match=r"host b .* upgrade nova-diskanti"),
    ):
        drive_moves.status(nova_context.get_admin_context(), "b", str(uuid.uuid4()))
