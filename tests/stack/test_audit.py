"""``nova-diskanti audit`` on a controller, after Nova's own repair commands."""

import uuid

from tests.stack import controller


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
