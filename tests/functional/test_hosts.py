"""Which host a server gets: the cheapest among those that Nova allows."""

import collections

import pytest

from .base import SPREAD, host_of, refused


def count_hosts(servers):
    return collections.Counter(map(host_of, servers))


def test_a_batch_is_packed_at_least_cost(cloud):
    # One at a time, the cheapest host with room would cost 6 + 6.
    cloud.host("small-1", vcpus=4, cost=6)
    cloud.host("small-2", vcpus=4, cost=6)
    cloud.host("large", vcpus=8, cost=10)
    cloud.add_flavor("web", vcpus=1)
    cloud.add_flavor("db", vcpus=3, ephemeral_gb=50, specs=SPREAD)

    servers = cloud.batch(*[{"flavor": "web"}, {"flavor": "db"}] * 2)

    assert count_hosts(servers) == {"large": 4}


def test_without_costs_a_small_host_comes_first_and_is_filled(cloud):
    cloud.host("large", vcpus=64, drives=[1000] * 4)
    cloud.host("small-1", vcpus=4)
    cloud.host("small-2", vcpus=4)
    cloud.add_flavor("web", vcpus=2)

    first, second = host_of(cloud.boot("web")), host_of(cloud.boot("web"))

    assert first == second != "large"


def test_an_aggregate_limits_the_flavors_of_its_hosts(cloud):
    cloud.host("reserved", cost=1)
    cloud.host("open", cost=100)
    cloud.add_aggregate("databases", ["reserved"], {"diskanti:flavors": "db,other"})
    cloud.add_flavor("web")
    cloud.add_flavor("db")

    assert host_of(cloud.boot("db")) == "reserved"
    assert host_of(cloud.boot("web")) == "open"


def test_multi_create_is_all_or_none(cloud):
    # DISK_GB would hold six of "big", but each of the five drives holds one.
    cloud.host("a", drives=[110, 110, 110])
    cloud.host("b", drives=[110, 110])
    cloud.add_flavor("db", root_gb=5, ephemeral_gb=95, specs=SPREAD)
    cloud.add_flavor("big", root_gb=60)

    _, other = cloud.batch(
        {"flavor": "big", "min_count": 6, "max_count": 6}, {"flavor": "db"}
    )
    assert [refused(s) for s in cloud.settle() if s["id"] != other["id"]] == [True] * 6
    assert cloud.sizes(other) == [5, 95]

    cloud.boot("db", name="again", min_count=4, max_count=4)
    assert count_hosts(s for s in cloud.settle() if not refused(s)) == {"a": 3, "b": 2}


def test_zones_traits_and_filters_hold_within_one_batch(start_cloud):
    filters = ["ComputeFilter", "AggregateInstanceExtraSpecsFilter"]
    cloud = start_cloud(config={"filter_scheduler": {"enabled_filters": filters}})
    for name in ("west", "gold", "ssd"):
        cloud.host(name, cost=100)
    for name in ("disabled", "down"):
        cloud.host(name, cost=1)
    cloud.add_aggregate("west", ["west"], {"availability_zone": "west"})
    cloud.add_aggregate("ssd", ["ssd", "disabled", "down"], {"ssd": "true"})
    for name in ("gold", "disabled", "down"):
        cloud.add_trait(name, "CUSTOM_GOLD")
    cloud.set_service("disabled", status="disabled")
    cloud.set_service("down", forced_down=True)
    gold = {"trait:CUSTOM_GOLD": "required"}
    cloud.add_flavor("any")
    cloud.add_flavor("gold", specs=gold)
    cloud.add_flavor("ssd", specs={"aggregate_instance_extra_specs:ssd": "true"})

    *placed, nowhere = cloud.batch(
        {"flavor": "any", "availability_zone": "west"},
        {"flavor": "gold"},
        {"flavor": "ssd"},
        {"flavor": "gold", "availability_zone": "west"},
    )

    assert [host_of(server) for server in placed] == ["west", "gold", "ssd"]
    assert refused(nowhere)


def test_a_named_host_is_used_and_its_drives_are_claimed(cloud):
    cloud.host("cheap", cost=1)
    cloud.host("dear", cost=100)
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)

    for server in cloud.batch(
        {"flavor": "db", "host": "dear"},
        {"flavor": "db", "availability_zone": "nova:dear"},
    ):
        assert (host_of(server), cloud.sizes(server)) == ("dear", [10, 20])


def test_a_filter_sees_what_the_same_batch_put_on_a_host(start_cloud):
    options = {"enabled_filters": ["NumInstancesFilter"], "max_instances_per_host": 2}
    cloud = start_cloud(config={"filter_scheduler": options})
    cloud.host("cheap", cost=1)
    cloud.host("dear", cost=100)
    flavors = [cloud.add_flavor("web"), cloud.add_flavor("app", vcpus=2)]

    servers = cloud.batch(*({"flavor": flavors[n % 2]} for n in range(5)))

    placed = [server for server in servers if not refused(server)]
    assert count_hosts(placed) == {"cheap": 2, "dear": 2}


def test_hosts_past_max_placement_results_are_not_lost(start_cloud):
    cloud = start_cloud(config={"scheduler": {"max_placement_results": 1}})
    cloud.host("a", drives=[1000])
    cloud.host("b")
    cloud.host("c", drives=[1000])
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)

    assert host_of(cloud.boot("db")) == "b"


def test_a_batch_spans_cells_and_alternates_stay_in_theirs(start_cloud):
    cloud = start_cloud(cells=2)
    cloud.host("a1", vcpus=2, cost=1)
    cloud.host("a2", vcpus=2, cost=100)
    cloud.host("b1", vcpus=2, cost=1, cell="cell2")
    cloud.host("b2", vcpus=2, cost=100, cell="cell2")
    cloud.add_flavor("db", vcpus=2, ephemeral_gb=20, specs=SPREAD)

    servers = cloud.batch({"flavor": "db"}, {"flavor": "db"})

    assert count_hosts(servers) == {"a1": 1, "b1": 1}
    offered = sorted([s.service_host for s in hosts] for hosts in cloud.selections)
    assert offered == [["a1", "a2"], ["b1", "b2"]]


def test_a_failed_build_moves_to_an_alternate_whose_drives_fit(cloud):
    cloud.host("broken", cost=1)
    cloud.host("one-drive", drives=[300], cost=2)
    cloud.host("sound", drives=[50, 10], cost=100)
    cloud.hypervisors["broken"].fail_builds = True
    cloud.add_flavor("db", ephemeral_gb=50, specs=SPREAD)

    server = cloud.boot("db")

    assert [s.service_host for s in cloud.selections[0]] == ["broken", "sound"]
    assert host_of(server) == "sound"
    assert cloud.drives(server["id"]) == {("sound", 0): 50, ("sound", 1): 10}

    # With no alternate left the build fails, and holds nothing.
    failed = cloud.boot("db")
    assert (failed["status"], cloud.claims(failed["id"])) == ("ERROR", {})


@pytest.mark.slow
def test_a_host_whose_builds_fail_stops_attracting_them(cloud):
    cloud.host("broken", cost=1)
    cloud.host("sound", vcpus=2, cost=100)
    cloud.hypervisors["broken"].fail_builds = True
    cloud.add_flavor("web", vcpus=2)
    cloud.delete(cloud.boot("web"))
    # A compute service publishes its count of failures with its resources.
    cloud.runtime._run_periodics()

    assert host_of(cloud.boot("web")) == "sound"
    assert [hosts[0].service_host for hosts in cloud.selections] == ["broken", "sound"]

    # It is a last resort, not out of service.
    cloud.hypervisors["broken"].fail_builds = False
    assert host_of(cloud.boot("web")) == "broken"


def test_a_port_gets_its_bandwidth(cloud):
    for name, cost in (("no-network", 1), ("wired-1", 10), ("wired-2", 100)):
        cloud.host(name, cost=cost)
    template = cloud.runtime.neutron.port_with_resource_request
    wanted = template["resource_request"]
    for host in ("wired-1", "wired-2"):
        parent = cloud.provider(host)["uuid"]
        body = {"name": f"{host}:bridge", "parent_provider_uuid": parent}
        bridge = cloud.placement.post("/resource_providers", body, version="1.20").body
        # Enough for one port, not for two.
        stock = {name: {"total": n + 1} for name, n in wanted["resources"].items()}
        cloud.placement_put(
            f"/resource_providers/{bridge['uuid']}/inventories",
            {"inventories": stock, "resource_provider_generation": 0},
        )
        for trait in wanted["required"]:
            cloud.add_trait(bridge["name"], trait)
    create_port = cloud.runtime.neutron.create_port
    ports = [create_port({"port": dict(template)})["port"]["id"] for _ in range(2)]
    cloud.add_flavor("db", ephemeral_gb=20, specs=SPREAD)

    servers = cloud.batch(*({"flavor": "db", "networks": [{"port": p}]} for p in ports))

    assert count_hosts(servers) == {"wired-1": 1, "wired-2": 1}
    for server, port in zip(servers, ports, strict=True):
        bridge = f"{host_of(server)}:bridge"
        assert cloud.claims(server["id"])[bridge] == wanted["resources"]
        assert cloud.sizes(server) == [10, 20]
        profile = cloud.runtime.neutron.show_port(port)["port"]["binding:profile"]
        assert profile["allocation"] == cloud.provider(bridge)["uuid"]


def test_each_request_of_a_batch_is_announced(cloud):
    cloud.host("a")
    cloud.add_flavor("web")
    cloud.add_flavor("db", ephemeral_gb=120, specs=SPREAD)

    web, db = cloud.batch({"flavor": "web"}, {"flavor": "db"})

    def subject(payload):
        if "nova_object.data" in payload:
            return "versioned", payload["nova_object.data"]["instance_uuid"]
        return "legacy", payload["request_spec"]["instance_properties"]["uuid"]

    def sent(phase):
        found = cloud.notifications(f"scheduler.select_destinations.{phase}")
        return sorted(subject(payload) for _, payload in found)

    formats = ("legacy", "versioned")
    assert sent("start") == sorted((f, s["id"]) for f in formats for s in (web, db))
    assert sent("end") == [(f, web["id"]) for f in formats]
    assert len(cloud.notifications("compute_task.build_instances.error")) == 1
