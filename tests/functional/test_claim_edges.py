"""Claims that meet another writer, an unclear answer, a sweep or a late request."""

from datetime import UTC, datetime, timedelta
from unittest import mock

import oslo_messaging
import pytest
from keystoneauth1 import exceptions as keystone
from nova import context, exception, objects
from nova.scheduler import rpcapi
from nova.tests.unit import fake_requests
from oslo_utils import timeutils, uuidutils

from nova_diskanti.demo.cloud import wait_for

from .base import host_of, refused
from .claims import held, hold
from .probes import competing_claim, intercept

SELECT = "nova.scheduler.rpcapi.SchedulerAPI.select_destinations"
HOST = "OS-EXT-SRV-ATTR:host"


def furnish(cloud, hosts="ab"):
    """Add hosts of two vCPUs, the cheapest first, and a flavor of one."""
    for cost, name in enumerate(hosts, 1):
        cloud.host(name, vcpus=2, cost=cost)
    cloud.add_flavor("f")


def on_claims(cloud):
    """Return a list of ``hook(send, body)``, each to be used up by one claim."""
    hooks = []

    def post(send, body):
        return hooks.pop(0)(send, body) if hooks else send()

    intercept(cloud, "post", "/allocations", post)
    return hooks


def first(action):
    """Return a hook that calls ``action`` just before the claim is sent."""

    def hook(send, body):
        action()
        return send()

    return hook


def sweep(cloud):
    cloud.scheduler.manager._sweep_orphans(context.get_admin_context())


def test_an_unanswered_claim_is_released_only_if_it_is_ours(cloud):
    furnish(cloud)
    cloud.configure({"diskanti": {"claim_attempts": 2}})
    hooks = on_claims(cloud)

    def gateway_times_out(send, body):
        send()
        return fake_requests.FakeResponse(504)

    hooks += [gateway_times_out] * 2
    server = cloud.boot("f")
    assert refused(server)
    assert (hooks, cloud.claims(server["id"])) == ([], {})

    def another_scheduler_claims_instead(send, body):
        competing_claim(cloud, "b", {"VCPU": 1}, *body)
        raise keystone.ConnectFailure()

    hooks.append(another_scheduler_claims_instead)
    server = cloud.boot("f")
    assert cloud.claims(server["id"]) == {"b": {"VCPU": 1}}
    assert "reached the scheduler twice" in server["fault"]["message"]
    hold(cloud, server["id"], {})


def test_losing_to_other_claims_uses_up_no_attempt(cloud):
    furnish(cloud)
    cloud.configure({"diskanti": {"claim_attempts": 1}})
    hooks, undo = on_claims(cloud), []

    # Either server would still fit on the host that was chosen for both.
    hooks.append(first(lambda: undo.append(competing_claim(cloud, "a", {"VCPU": 1}))))
    cloud.boot("f", min_count=2, max_count=2)
    assert [server["status"] for server in cloud.settle()] == ["ACTIVE"] * 2
    undo.pop()()

    stale = '{"errors": [{"code": "placement.concurrent_update"}]}'
    hooks.append(lambda send, body: fake_requests.FakeResponse(409, content=stale))
    assert cloud.boot("f")["status"] == "ACTIVE"


def test_filters_count_what_the_batch_claimed_in_an_earlier_round(start_cloud):
    filters = {"enabled_filters": ["NumInstancesFilter"], "max_instances_per_host": 1}
    cloud = start_cloud(config={"filter_scheduler": filters})
    furnish(cloud, "abc")
    undo = []
    on_claims(cloud).append(
        first(lambda: undo.append(competing_claim(cloud, "b", {"VCPU": 2})))
    )

    servers = cloud.batch({"flavor": "f"}, {"flavor": "f"})
    undo.pop()()

    assert sorted(map(host_of, servers)) == ["a", "c"]


@pytest.mark.slow
def test_a_claim_that_puts_a_sharing_provider_over_capacity_is_released(cloud):
    furnish(cloud, "a")
    aggregate = cloud.add_aggregate("pool", "a", {"kind": "pool"})
    cloud.placement.post("/resource_providers", {"name": "pool"})
    path = f"/resource_providers/{cloud.provider('pool')['uuid']}"

    def put(part, value):
        body = cloud.placement_get(f"{path}/{part}")
        cloud.placement_put(f"{path}/{part}", body | {part: value})

    put("inventories", {"IPV4_ADDRESS": {"total": 2}})
    put("aggregates", [aggregate["uuid"]])
    put("traits", ["MISC_SHARES_VIA_AGGREGATE"])
    cloud.add_flavor("address", specs={"resources:IPV4_ADDRESS": "1"})
    undo = []

    def both_are_granted_the_last_one(send, body):
        undo.append(competing_claim(cloud, "pool", {"IPV4_ADDRESS": 1}))
        reply = send()
        put("inventories", {"IPV4_ADDRESS": {"total": 1}})
        return reply

    on_claims(cloud).append(both_are_granted_the_last_one)
    server = cloud.boot("address")
    undo.pop()()

    assert refused(server)
    assert cloud.claims(server["id"]) == {}


@pytest.mark.slow
def test_a_member_with_no_allocation_or_a_deleted_group_fails_no_build(cloud):
    furnish(cloud, "a")
    hooks = on_claims(cloud)

    group = cloud.api.post_server_groups({"name": "g", "policy": "affinity"})["id"]
    unscheduled = [uuidutils.generate_uuid()]
    objects.InstanceGroup.add_members(context.get_admin_context(), group, unscheduled)
    assert host_of(cloud.boot("f", hints={"group": group})) == "a"

    group = cloud.api.post_server_groups({"name": "h", "policy": "anti-affinity"})["id"]
    hooks.append(first(lambda: cloud.api.delete_server_group(group)))
    assert host_of(cloud.boot("f", hints={"group": group})) == "a"


@pytest.mark.slow
def test_alternates_with_free_capacity_come_first_and_take_turns(cloud):
    cloud.host("chosen", vcpus=2, cost=1)
    cloud.host("tight", vcpus=1, cost=2)
    cloud.host("x", cost=100)
    cloud.host("y", cost=100)
    cloud.configure({"scheduler": {"max_attempts": 2}})
    cloud.add_flavor("f")

    cloud.boot("f", min_count=2, max_count=2)

    offered = sorted([s.service_host for s in hosts] for hosts in cloud.selections)
    assert offered == [["chosen", "x"], ["chosen", "y"]]


def test_a_sweep_keeps_the_claim_of_a_move_in_progress(cloud):
    furnish(cloud)
    shelved, stranded = cloud.boot("f"), cloud.boot("f")
    cloud.act(shelved, "shelve")
    wait_for(lambda: not held(cloud, shelved["id"]), "the allocation to go")
    select = rpcapi.SchedulerAPI.select_destinations

    def then_sweep(*args, **kwargs):
        answer = select(*args, **kwargs)
        sweep(cloud)
        return answer

    cloud.runtime.stub_out(SELECT, then_sweep)
    cloud.set_service("a", forced_down=True)
    for server, action, body in (shelved, "unshelve", None), (stranded, "evacuate", {}):
        assert cloud.act(server, action, body)[HOST] == "b"
        assert "b" in cloud.claims(server["id"])


@pytest.mark.slow
def test_a_sweep_that_fails_is_made_up_for_however_much_later(cloud):
    furnish(cloud, "")
    server = cloud.boot("f")
    cloud.host("a")
    competing_claim(cloud, "a", {"VCPU": 1}, server["id"])
    on_claims(cloud).append(lambda send, body: fake_requests.FakeResponse(500))

    def later(with_timezone=False):
        now = datetime.now(UTC) + timedelta(minutes=10)
        return now if with_timezone else now.replace(tzinfo=None)

    with mock.patch.object(timeutils, "utcnow", side_effect=later):
        sweep(cloud)
        assert cloud.claims(server["id"])
        sweep(cloud)

    assert cloud.claims(server["id"]) == {}


def test_a_late_copy_of_a_build_or_a_failed_evacuation_claims_nothing(cloud):
    furnish(cloud)
    select, calls, errors = rpcapi.SchedulerAPI.select_destinations, [], []

    def record(*args, **kwargs):
        calls.append(lambda: select(*args, **kwargs))
        if len(calls) > 1:
            raise oslo_messaging.MessagingTimeout("no answer")
        return calls[0]()

    def deliver_again(*args, **kwargs):
        try:
            calls[-1]()
        except exception.NoValidHost as error:
            errors.append(str(error))

    cloud.runtime.stub_out(SELECT, record)
    spawn = cloud.hypervisors["a"].spawn
    with mock.patch.object(cloud.hypervisors["a"], "spawn") as spawning:
        spawning.side_effect = lambda *a, **k: (deliver_again(), spawn(*a, **k))
        server = cloud.boot("f")
    assert len(errors) == 1 and "had timed out" in errors[0]

    before = held(cloud, server["id"])
    cloud.set_service("a", forced_down=True)
    cloud.api.post_server_action(server["id"], {"evacuate": {}})
    actions = cloud.api.get_instance_actions
    wait_for(lambda: actions(server["id"])[0]["message"], "the evacuation to fail")
    with pytest.raises(exception.NoValidHost, match="had timed out"):
        calls[-1]()
    assert held(cloud, server["id"]) == before
    cloud.api.post_server_action(server["id"], {"os-resetState": {"state": "active"}})


@pytest.mark.slow
def test_a_resize_to_smaller_disks_is_refused_unless_the_root_is_a_volume(cloud):
    furnish(cloud)
    # The rule applies only where the source has the libvirt driver.
    cloud.hypervisors["a"].host_status_base["hypervisor_type"] = "QEMU"
    cloud.runtime._run_periodics()
    cloud.add_flavor("small", root_gb=5)
    cloud.add_flavor("scratch", ephemeral_gb=20)
    volume = {
        "source_type": "volume",
        "destination_type": "volume",
        "uuid": cloud.runtime.cinder.IMAGE_BACKED_VOL,
        "boot_index": 0,
    }
    local = cloud.boot("scratch")
    on_volume = cloud.boot("f", imageRef="", block_device_mapping_v2=[volume])
    assert host_of(local) == host_of(on_volume) == "a"

    assert cloud.act(local, "resize", {"flavorRef": "f"})["status"] == "ACTIVE"
    assert "space is 20 GB, and flavor f gives 0 GB" in cloud.log
    assert host_of(cloud.act(on_volume, "resize", {"flavorRef": "small"})) == "b"
