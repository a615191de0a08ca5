import pytest

from nova_diskanti.consolidator.headroom import shortfall
from nova_diskanti.model import Flavor, Host, Instance, Limits, Problem


@pytest.mark.parametrize(
    ("running", "hosts", "limits", "short"),
    [
        (3, "a", Limits(), set()),
        (4, "a", Limits(), {"capacity for one more instance"}),
        (3, "a", Limits(headroom=0.25), set()),
        (3, "a", Limits(headroom=0.3), {"vcpus"}),
        (4, "ab", Limits(spare_hosts=1), set()),
        (4, "ab", Limits(spare_hosts=2), {"vcpus", "ram_mb"}),
        (0, "", Limits(), {"capacity for one more instance"}),
    ],
)
def test_shortfall(running, hosts, limits, short):
    problem = Problem(
        {"f": Flavor("f", 1, 1, (1,))},
        {name: Host(name, 4, 100, (100,)) for name in "ab"},
        instances=tuple(Instance(str(n), "f", "a", (0,)) for n in range(running)),
    )
    assert shortfall(problem, hosts, limits) == short


def test_spare_hosts_are_the_largest_ones_and_not_the_largest_twice():
    problem = Problem(
        {"f": Flavor("f", 1, 0)},
        {name: Host(name, n, 0) for name, n in {"a": 8, "b": 2, "c": 2}.items()},
        instances=(Instance("1", "f", "a"),),
    )
    assert not shortfall(problem, "abc", Limits(spare_hosts=2))


def test_a_spare_host_counts_only_for_what_it_has():
    flavors = [Flavor("web", 1, 0), Flavor("gpu", 1, 0, resources={"VGPU": 1})]
    hosts = [Host("plain", 8, 0), *(Host(n, 8, 0, resources={"VGPU": 1}) for n in "ab")]
    problem = Problem(
        {flavor.name: flavor for flavor in flavors},
        {host.name: host for host in hosts},
        instances=(Instance("1", "gpu", "a"), Instance("2", "web", "a")),
    )
    for limits in (Limits(), Limits(headroom=0.1)):
        assert shortfall(problem, "a", limits, "b")
        assert not shortfall(problem, "a", limits, "plain")


def tiered(flavor, drives_in_use):
    """Hosts a and b have four small nvme drives, and c has none."""
    fast = {"disks_gb": (100, 100, 100, 100, 9000), "classes": (*["nvme"] * 4, "hdd")}
    hosts = [Host(name, 99, 0, **fast) for name in "ab"]
    hosts.append(Host("c", 99, 0, (9000,), classes=("hdd",)))
    return Problem(
        {"f": flavor},
        {host.name: host for host in hosts},
        instances=tuple(Instance(str(k), "f", "a", (k,)) for k in range(drives_in_use)),
    )


@pytest.mark.parametrize(
    ("gb", "dedicated", "short"),
    [(100, (), "GB on drives"), (1, (0,), "unused drives")],
)
def test_headroom_is_kept_of_each_class_and_of_unused_drives(gb, dedicated, short):
    flavor = Flavor("f", 1, 0, (gb,), classes=("nvme",), dedicated=frozenset(dedicated))
    problem, half = tiered(flavor, 3), Limits(headroom=0.5)
    assert not shortfall(problem, "a", Limits(headroom=0.25))
    assert shortfall(problem, "a", half, "b") == {f"{short} of class nvme"}
    assert not shortfall(problem, "a", half, "c")
    assert "capacity for one more instance" in shortfall(tiered(flavor, 4), "ac", half)
