"""``nova-diskanti recover`` on fake libvirt and real files."""

import contextlib
import dataclasses
import shutil
import uuid
from unittest import mock

import pytest
from nova import context as nova_context
from nova import objects

from nova_diskanti.cloud import drives, host_calls, replacements
from nova_diskanti.compute.replacement import Endpoint
from nova_diskanti.demo.cloud import IMAGE, wait_for
from nova_diskanti.recovery.host import Host

from . import compute_fixtures, compute_tools, recovery_steps
from .audit_steps import audit
from .base import SPREAD, blank
from .claims import held
from .compute_steps import cold_move, finish, use
from .recovery_steps import APPLY, Victim, broken, giving_up, recover, run

shared, cloud = compute_fixtures.shared, recovery_steps.cloud
ROOT = ["disk", "disk.swap"]
slow = pytest.mark.slow


def reason(victim, *flags):
    found = recover(*flags, *APPLY, status=1)[victim.id]
    assert not found["recovered"]
    return found["reason"]


def test_a_lost_disk_is_shown_asked_about_and_replaced_once(cloud):
    one = Victim(cloud, name="db-1")
    (spare,), dead, claim = one.spares, one.mount("disk.eph1"), held(cloud, one.id)
    assert "No server on a has a disk to replace" in run()[0]
    with broken(one.host, dead):
        table, _ = run()
        assert f"db-1 ({one.id}), project {one.show()['tenant_id']}" in table
        rows = [line.split() for line in table.splitlines()]
        assert f"disk.eph1 {dead} io-error REPLACE: blank, on {spare}".split() in rows
        assert f"disk.eph0 {one.mount('disk.eph0')} readable keep".split() in rows
        assert "not a terminal" in run("--apply", status=2)[1]
        assert "Nothing was changed" in run("--apply", answer="y\n", status=1)[1]
        one.assert_untouched()
        assert held(cloud, one.id) == claim

        out, asked = run("--apply", answer="yes\n")
        assert "REPLACE" in asked and "Recovered 1 of 1 server." in out
        new = one.files()
        assert recover(*APPLY) == {}
    one.assert_recovered(["disk.eph1"])
    assert one.files() == new and new["disk.eph1"].is_relative_to(spare)
    assert compute_tools.header(new["disk.eph1"]) == {"size": 2**31, "backing": None}
    (orphan,) = audit(heal=True).findings
    assert (orphan.kind, orphan.detail) == (
        "orphaned-file",
        str(one.before["disk.eph1"]),
    )


def test_only_the_flag_gives_up_a_disk_that_may_come_back(cloud):
    one = Victim(cloud)
    host, mount = one.host, one.mount("disk")
    with host.dead(mount):
        assert "can still be read" in reason(one)
    with host.filled(mount):
        assert recover(*APPLY) == {}
        assert "can still be read" in reason(one, "--drive", mount)
    # A working drive is given up only by its ID.
    assert "can still be read" in reason(one, *giving_up(mount))
    assert "needs --drive" in run("--assume-lost", status=2)[1]
    with host.unmounted(mount):
        assert "is not mounted" in reason(one)
        assert f"--drive {mount} --assume-lost" in reason(one, "--drive", mount)
        one.assert_untouched()
        assert recover(*giving_up(mount), *APPLY)[one.id]["recovered"]
    one.assert_recovered(ROOT)
    assert compute_tools.header(one.files()["disk"]) == compute_tools.header(
        one.before["disk"]
    )


def test_a_server_moves_to_a_host_that_has_the_drives(cloud):
    one = Victim(cloud)
    claim = held(cloud, one.id)
    with broken(one.host, one.mount("disk.eph0")), one.host.filled(*one.spares):
        with cloud.hosts["b"].unmounted(*cloud.hosts["b"].mounts[:2]):
            cloud.hosts["b"].tick()
            assert "b, stock: too few drives fit" in reason(one)
        one.assert_untouched()
        assert held(cloud, one.id) == claim
        found = recover(*APPLY)[one.id]
        assert (found["action"], found["target_host"]) == ("migrate", "b")
        assert recover() == {}
    one.assert_recovered(["disk.eph0"], host="b")
    assert one.host.leftovers(one.server) == {one.before["disk.eph0"]}


@slow
def test_a_hanging_drive_is_not_taken_for_a_dead_one(cloud):
    one = Victim(cloud)
    cloud.configure({"diskanti": {"drive_timeout": 1}})
    try:
        with one.host.hanging(one.mount("disk.eph0")):
            assert "does not answer" in reason(one)
            one.assert_untouched()
            recover(*giving_up(one.mount("disk.eph0")), *APPLY)
    finally:
        cloud.runtime.reset_flags("drive_timeout", group="diskanti")
    one.assert_recovered(["disk.eph0"])


@slow
@pytest.mark.parametrize("when", ["at the question", "as the new file is made"])
def test_a_drive_that_returns_at_the_last_moment_keeps_its_disk(cloud, when):
    one = Victim(cloud)
    claim, mount = held(cloud, one.id), one.mount("disk.eph0")
    with contextlib.ExitStack() as patches, contextlib.ExitStack() as away:
        away.enter_context(one.host.unmounted(mount))
        patches.enter_context(mock.patch.object(one.host, "tick"))
        if when == "at the question":
            agree = "nova_diskanti.cmd.recover._agrees"
            patches.enter_context(mock.patch(agree, lambda: away.close() or True))
        else:
            hook = mock.patch.object(
                cloud.tools, "before_write", lambda _: away.close()
            )
            patches.enter_context(hook)
        out, _ = run(*giving_up(mount), "--apply", answer="yes\n", status=1)
    assert "No disk was replaced, as disk.eph0 is readable now" in out
    one.assert_untouched()
    cloud.assert_placed(one.server, one.host, one.names)
    assert held(cloud, one.id) == claim and recover() == {}


@slow
@pytest.mark.parametrize("state", ["ACTIVE", "SHUTOFF"])
def test_the_claim_goes_back_to_a_drive_that_returns_after_a_failure(cloud, state):
    one = Victim(cloud)
    if state == "SHUTOFF":
        cloud.act(one.server, "os-stop")
    claim, mount = held(cloud, one.id), one.mount("disk.eph0")
    with (
        one.host.unmounted(mount),
        mock.patch.object(one.host.driver._trash, "keep", side_effect=OSError),
    ):
        assert reason(one, *giving_up(mount))
    assert held(cloud, one.id) != claim
    assert recover(*giving_up(mount), *APPLY)[one.id]["action"] == "finish"
    one.assert_untouched(state)
    assert held(cloud, one.id) == claim and recover() == {}


@slow
@pytest.mark.parametrize("images", ["qcow2", "flat"])
def test_two_dead_drives_and_the_old_files_outlast_every_operation(cloud, images):
    use(cloud, images, "ssh")
    one = Victim(cloud, "pair")
    first, second = one.mount("disk"), one.mount("disk.eph0")
    with broken(one.host, first, second):
        assert f"add --drive {second}" in reason(one, "--drive", first)
        recover(*APPLY)
    lost = [*ROOT, "disk.eph0"]
    one.assert_recovered(lost)
    for disk in lost:
        new, old = one.files()[disk], one.before[disk]
        assert compute_tools.header(new) == compute_tools.header(old)
        assert new.stat().st_size == old.stat().st_size or images == "qcow2"
    one.host.restart()
    cloud.act(one.server, "reboot", {"type": "HARD"})
    cloud.act(one.server, "rebuild", {"imageRef": IMAGE})
    one.assert_recovered(lost)
    for host in ("b", "a"):
        cold_move(cloud, one.server, host)
        one.assert_recovered(lost, host=host)


@slow
@pytest.mark.parametrize(
    ("action", "body", "ends"),
    [
        ("os-stop", None, "SHUTOFF"),
        ("pause", None, "SHUTOFF"),
        ("suspend", None, "SHUTOFF"),
        ("rescue", {}, "SHUTOFF"),
        ("os-resetState", {"state": "error"}, "ACTIVE"),
    ],
)
def test_a_server_in_any_state_is_recovered(cloud, action, body, ends):
    one = Victim(cloud)
    cloud.act(one.server, action, body)
    with broken(one.host, one.mount("disk.eph0")):
        recover(*APPLY)
    one.assert_recovered(["disk.eph0"], ends)
    assert not list((one.host.instances / one.id).glob("*rescue*"))
    if ends == "SHUTOFF":
        cloud.act(one.server, "os-start")
        one.assert_recovered(["disk.eph0"])


@slow
def test_a_shelved_root_comes_from_its_snapshot(cloud):
    one = Victim(cloud)
    cloud.configure({"DEFAULT": {"shelved_offload_time": -1}})
    try:
        assert cloud.act(one.server, "shelve")["status"] == "SHELVED"
    finally:
        cloud.runtime.reset_flags("shelved_offload_time", group=None)
    instance = objects.Instance.get_by_uuid(nova_context.get_admin_context(), one.id)
    with broken(one.host, one.mount("disk")), fetches() as fetched:
        recover(*APPLY)
    assert fetched == [instance.system_metadata["shelved_image_id"]]
    one.assert_recovered(ROOT, "SHELVED")
    assert cloud.act(one.server, "unshelve")["image"]["id"] == IMAGE
    one.assert_recovered(ROOT)


@slow
def test_a_locked_or_resized_server_is_left_with_the_reason(cloud):
    one = Victim(cloud, host="b")
    assert cloud.act(one.server, "migrate", {"host": "a"})["status"] == "VERIFY_RESIZE"
    one.before = one.files()
    with broken(one.host, one.mount("disk.eph0")):
        assert "revert that to get the earlier disks back" in reason(one)
    finish(cloud, one.server, "confirmResize")
    cloud.act(one.server, "lock")
    with broken(one.host, one.mount("disk.eph0")):
        assert "unlock it first" in reason(one)
    cloud.act(one.server, "unlock")
    one.assert_untouched()


@contextlib.contextmanager
def fetches():
    from nova.virt.libvirt import utils

    found, fetch = [], utils.fetch_image

    def record(context, target, image_id, trusted_certs=None):
        assert context.auth_token
        found.append(image_id)
        fetch(context, target, image_id, trusted_certs)

    with mock.patch.object(utils, "fetch_image", record):
        yield found


@slow
def test_a_root_whose_image_is_deleted_comes_from_the_cache_or_another(cloud):
    glance = cloud.runtime.glance
    own = glance.create(None, glance.show(None, IMAGE) | {"id": str(uuid.uuid4())})[
        "id"
    ]
    one = Victim(cloud, imageRef=own)
    glance.delete(None, own)
    with broken(one.host, one.mount("disk")):
        assert recover()[one.id]["action"] == "replace"
        shutil.rmtree(one.host.instances / "_base")
        assert f"Image {own} is deleted" in reason(one)
        assert "needs --server" in run("--image", IMAGE, status=2)[1]
        assert "is unknown" in reason(one, "--server", one.id, "--image", one.id)
        one.assert_untouched()
        recover("--server", one.id, "--image", IMAGE, *APPLY)
    one.assert_recovered(ROOT)
    assert one.show()["image"]["id"] == IMAGE
    assert compute_tools.header(one.files()["disk"])["backing"] is None


@slow
def test_a_root_as_large_as_its_image_does_not_outgrow_its_claim(cloud):
    glance = cloud.runtime.glance
    large = glance.show(None, IMAGE) | {"id": str(uuid.uuid4()), "min_disk": 5}
    glance.create(None, large)
    one = Victim(cloud, cloud.add_flavor("sizeless", root_gb=0, specs=SPREAD))
    with broken(one.host, one.mount("disk")):
        why = reason(one, "--server", one.id, "--image", large["id"])
        assert "would hold 5 GB where the server has 1 GB" in why
        recover(*APPLY)
    one.assert_recovered(["disk"])


@slow
def test_a_server_that_is_deleted_meanwhile_leaves_nothing(cloud):
    one = Victim(cloud)

    def delete(_):
        cloud.tools.before_write = lambda _: None
        # Not cloud.delete(), which would wait for the call that this is part of.
        cloud.api.delete_server(one.id)
        wait_for(lambda: not cloud.api.get_servers(), "the server to go")

    with broken(one.host, one.mount("disk.eph0")):
        cloud.tools.before_write = delete
        assert reason(one)
        assert recover(*APPLY) == {}
    assert not one.host.leftovers(one.server) and not held(cloud, one.id)
    assert not list((one.host.instances / "_diskanti/recoveries").iterdir())


@slow
def test_a_deleted_file_is_made_again_beside_its_bundle(cloud):
    one = Victim(cloud, "plain")
    claim = held(cloud, one.id)
    one.before["disk.eph0"].unlink()
    assert recover(*APPLY)[one.id]["disks"][1]["condition"] == "deleted"
    cloud.assert_placed(one.server, one.host, ["disk"])
    assert held(cloud, one.id) == claim


@slow
def test_a_volume_backed_server_gets_its_ephemeral_disk(cloud):
    volume = {
        "source_type": "volume",
        "destination_type": "volume",
        "uuid": cloud.runtime.cinder.IMAGE_BACKED_VOL,
        "boot_index": 0,
    }
    mappings = [volume, blank(2, guest_format="ext4")]
    one = Victim(cloud, "pair", imageRef="", block_device_mapping_v2=mappings)
    with broken(one.host, one.mount("disk.eph0")):
        recover(*APPLY)
    one.assert_recovered(["disk.eph0", "disk.swap"])


@slow
def test_a_new_disk_keeps_its_class_and_its_drive_to_itself(cloud):
    host = cloud.hosts["a"]
    specs = {"diskanti:ephemeral_class": "fast", "diskanti:ephemeral_dedicated": "true"}
    cloud.add_flavor("alone", root_gb=1, ephemeral_gb=2, specs=SPREAD | specs)

    def name_fast(*mounts):
        cloud.classes["a"] = ["fast" * (mount in mounts) for mount in host.mounts]
        host.restart()

    name_fast(*host.mounts[2:])
    try:
        one = Victim(cloud, "alone")
        (other,) = {*host.mounts[2:]} - {one.mount("disk.eph0")}
        with broken(host, one.mount("disk.eph0")):
            with host.filled(other):
                assert "no drive of a fits" in reason(one)
            recover(*APPLY)
        one.assert_recovered(["disk.eph0"])
        new = one.files()["disk.eph0"]
        assert new.is_relative_to(other)
        claim = cloud.placement_get(f"/allocations/{one.id}")["allocations"]
        assert drives.dedicated(claim) == {host.provider(new)}
        assert [found.kind for found in audit().findings] == ["orphaned-file"]
    finally:
        name_fast()


@slow
def test_a_failed_migration_goes_on_when_a_drive_has_room(cloud):
    one = Victim(cloud)
    with broken(one.host, one.mount("disk.eph0")):
        with (
            one.host.filled(*one.spares),
            mock.patch.object(cloud.tools, "before_copy", side_effect=OSError),
        ):
            assert "Nova did not migrate it to b" in reason(one)
        staged = one.files()["disk.eph0"]
        compute_tools.write(staged, compute_tools.DATA, f"{one.id} disk.eph0".encode())
        recover(*APPLY)
    cloud.replaced.add(one.before["disk.eph0"])
    one.before["disk.eph0"] = one.files()["disk.eph0"]
    assert one.before["disk.eph0"].parents[1] in one.host.mounts
    one.assert_recovered([])


@slow
def test_a_server_whose_failed_start_left_no_domain_can_move(cloud):
    one = Victim(cloud)
    cloud.act(one.server, "os-stop")
    one.host.connection.lookupByUUIDString(one.id).undefine()
    with broken(one.host, one.mount("disk")), one.host.filled(*one.spares):
        recover(*APPLY)
    one.assert_recovered(ROOT, "SHUTOFF", "b")
    cloud.act(one.server, "os-start")
    one.assert_recovered(ROOT, host="b")


@slow
def test_wrong_names_old_drivers_and_other_users_are_refused(cloud):
    assert "there is no host 'aa'" in run(host="aa", status=2)[1]
    assert "reports no drives" in run(host="stock", status=2)[1]
    assert "has no drive '/srv/x'" in run("--drive", "/srv/x", status=2)[1]
    assert "has no server 'x'" in run("--server", "x", status=2)[1]
    with mock.patch.object(Endpoint, "target", host_calls.target("other")):
        assert "On a host with an older driver" in run(status=3)[1]

    one, asked = Victim(cloud), []
    with broken(one.host, one.mount("disk.eph0")):
        with mock.patch.object(Host, "check", lambda _, request: asked.append(request)):
            recover()
        request = dataclasses.asdict(asked[0])
        user = nova_context.RequestContext("someone", "somewhere", is_admin=False)
        for context, why in ((user, "administrator"), (user.elevated(), "is active")):
            with pytest.raises(host_calls.Refused, match=why):
                host_calls.call(
                    context, "a", replacements.TARGET, "replace", request=request
                )
    one.assert_untouched()
