"""``nova-diskanti audit`` on a controller, after Nova's own repair commands."""

import dataclasses
import json
import uuid

from nova_diskanti.cmd import main
from tests.stack import controller, shapes


def test_claims_are_healed_after_novas_own_repairs(lab):
    def write(consumer, body):
        lab.placement.call("PUT", f"/allocations/{consumer}", body)

    with lab.boot() as guest:
        # What a server leaves that is deleted while Placement is away, and archived.
        leaked = str(uuid.uuid4())
        claim = lab.placement.get(f"/allocations/{guest.id}")
        write(leaked, claim | {"consumer_generation": None})
        try:
            controller.manage("heal_allocations", "--force", "--instance", guest.id)
            controller.manage("audit", "--delete", status=4)
            assert lab.placement.claims(guest.id).keys() == {guest.host.name}
            assert lab.placement.claims(leaked).keys() == guest.layout().keys()

            found = controller.audit(status=1)
            assert [(one["kind"], one["consumer"]) for one in found["findings"]] == [
                ("leaked-claim", leaked),
                ("missing-claim", guest.id),
            ]
            healed = controller.audit("--heal")
            assert healed["healed"] == found["findings"]
            assert healed["checked"]["layouts"] == 2
            assert not lab.placement.claims(leaked)
            guest.check(booted=False)
        finally:
            if lab.placement.claims(leaked):
                lab.placement.call("DELETE", f"/allocations/{leaked}")


def test_a_dedicated_disk_of_a_class_is_shown_and_gets_its_drive_back(lab, capsys):
    def run(*argv):
        assert main.run([*argv, "--format=json"]) == 0
        return json.loads(capsys.readouterr().out)

    host = lab.ssh_host
    shown = {one["mount"]: one for one in run("show", host.name)["drives"]}
    nvme = next(one for one in shown.values() if one["class"] == "nvme")
    ours = {"diskanti:ephemeral_class": "nvme", "diskanti:ephemeral_dedicated": "true"}
    shape = dataclasses.replace(
        shapes.LIGHT,
        extra_specs=shapes.LIGHT.extra_specs | ours,
        drives=shapes.LIGHT.drives | {("disk.eph0",): nvme["size_gb"]},
    )
    with lab.boot(host, shape) as guest:
        assert guest.layout()[f"{host.name}_DISKANTI_{nvme['id']}"] == ("disk.eph0",)
        controller.manage("heal_allocations", "--force", "--instance", guest.id)
        (healed,) = controller.audit("--heal")["healed"]
        assert f"dedicated drive {nvme['mount']} (/dev/loop" in healed["detail"]
        guest.check_drives()
        claims = {d["mount"]: d["claims"] for d in run("show", guest.id)["drives"]}
        assert claims[nvme["mount"]][0]["dedicated"]
        snapshot = run("snapshot")
        (instance,) = snapshot["instances"]
        disks = snapshot["flavors"][instance["flavor"]]["disks"]
        assert disks[1] == {"gb": 1, "class": "nvme", "dedicated": True}

        spare = next(
            d for d in host.node.drives.values() if d.mount_point not in claims
        )
        with spare.filled():
            report = controller.audit(status=1)
        (found,) = report["findings"]
        assert found["kind"] == "unavailable-drive"
        assert found["drive"] == shown[spare.mount_point]["id"]
        (row,) = (one for one in report["drives"] if one["id"] == found["drive"])
        assert (row["reason"], row["free_gb"]) == ("full", 0)
        assert row["other_gb"] > spare.size_gb - 1
        # The host may have reported it meanwhile.
        host.service.restart(host.options)
