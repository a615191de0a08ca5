"""What the HTML pages say. How a browser shows them is in tests/browser."""

import dataclasses
import html
import re

import pytest

from nova_diskanti import engine, files
from nova_diskanti.cmd import main
from nova_diskanti.files.report import drawing, hosts, page, shares
from nova_diskanti.files.report.host_types import MAX_TYPES, host_types
from nova_diskanti.model import (
    Consolidation,
    Flavor,
    Host,
    Instance,
    Move,
    Placement,
    Plan,
    Problem,
    Request,
    Status,
    Stay,
    Unplaced,
)
from tests.unit.cases import CASES, EXAMPLE
from tests.unit.files.odd import FOREIGN, MARKUP, ODD

CLOUD = EXAMPLE.with_name("cloud.yaml")
TRIO = Problem(
    {"f": Flavor("f", 2, 1024, (10,))},
    {name: Host(name, 8, 4096, (100, 100), cost=10) for name in "abc"},
    instances=(Instance("x", "f", "a", (0,)), Instance("y", "f", "b", (1,))),
    requests=(Request("f"), Request("f", 9)),
)
PLAN = Plan(
    Status.FEASIBLE, 20, 15, (Placement("z", 0, "a", (1,)),), (Unplaced(1, "no room"),)
)


def words(source):
    body = re.sub(r"(?s)<(style|script)>.*?</\1>", "", source)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def drawn(source):
    return re.findall("<h4>(.*?)</h4>", source)


def types_of(*listed):
    return host_types(hosts.running(Problem({}, {h.name: h for h in listed})))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cost": 30}, "1 of 10 instances placed, for 33.3% less than greedy"),
        ({"cost": 20}, "one at a time, reaches the same cost"),
        ({"cost": 18}, "one at a time, costs 2 less"),
        ({"cost": 30, "unplaced": (Unplaced(0, ""),)}, "places other requests"),
        (None, "no other plan to compare it with"),
    ],
)
def test_a_saving_is_only_against_a_dearer_plan_for_the_same_requests(changes, said):
    greedy = changes and dataclasses.replace(PLAN, **changes)
    text = words(files.plan_html(TRIO, PLAN, greedy=greedy))
    assert said in text
    assert ("less than greedy" in text) == ("33.3%" in said)
    assert "costs less than 15, so at most 25.00% more" in text
    assert "1 9 x f no room" in text


@pytest.mark.parametrize("status", Status)
def test_only_the_status_makes_a_page_say_optimal(status):
    plan = dataclasses.replace(PLAN, status=status, bound=20)
    moves = Consolidation(status, 20, 20, 20)
    for source in files.plan_html(TRIO, plan), files.moves_html(TRIO, moves):
        assert ("optimal" in source) == (status is Status.OPTIMAL)


def test_an_instance_that_moves_twice_is_drawn_where_it_starts_and_ends():
    moves = Move("x", "a", "c", (0,)), Move("x", "c", "b", (0,))
    plan = Consolidation(Status.FEASIBLE, 20, 10, 0, moves, 20, ("a",))
    source = files.moves_html(TRIO, plan, names={"x": "mail"})
    text = words(source)
    assert drawn(source) == ["b", "a"]
    assert "Save 50% of the cost with 2 moves" in text
    assert "mail f; 10 GB on 0; from a" in text
    assert "mail f; 10 GB on 0; to b" in text
    assert "1 mail a c 10 GB on 0 2 mail c b 10 GB on 0" in text
    assert "bound" not in text


def test_a_drain_names_what_stays_and_claims_no_saving():
    plan = Consolidation(Status.FEASIBLE, 20, 30, 0, stays=(Stay("x", "a", "locked"),))
    text = words(files.moves_html(TRIO, plan, drain=("a", "0")))
    assert "1 instance cannot leave drive 0 of a The cost rises by 10," in text
    assert "a x locked" in text


def test_stand_in_and_closed_drives_are_not_capacity():
    usages = {usage.host.name: usage for usage in hosts.running(ODD)}
    assert {name: usage.excess for name, usage in usages.items() if usage.excess} == {
        "overfull": {"vcpus": (8, 6), "drive 1": (600, 500)}
    }
    assert usages["stock"].views[2:] == ((0, 0), (340, 1000))
    assert usages["closed"].views[2:] == ((1, 1), (40, 500))
    text = words(files.cloud_html(ODD))
    assert "7 instances on 7 of 8 hosts" in text
    assert "300 GB, closed" in text
    assert "also holds unlisted instances" in text
    assert "1,048,576" not in text


def test_a_page_is_ascii_and_names_stay_text():
    source = files.cloud_html(ODD)
    assert source.isascii()
    assert "<img" not in source
    assert MARKUP in words(source)
    assert rf"vm-{FOREIGN}\x1b\udc80" in words(source)


def test_an_empty_problem_gives_each_page():
    empty = Problem({}, {})
    assert "No hosts" in words(files.cloud_html(empty))
    assert "0 instances placed" in files.plan_html(empty, Plan(Status.OPTIMAL, 0, 0))
    assert "No moves" in files.moves_html(empty, Consolidation(Status.OPTIMAL, 0, 0, 0))


@pytest.mark.parametrize(("limit", "most"), [("MAX_HOSTS", 1), ("MAX_PARTS", 5)])
def test_past_a_limit_changed_hosts_are_drawn_and_the_rest_owned_up_to(
    monkeypatch, limit, most
):
    monkeypatch.setattr(page, limit, most)
    plan = dataclasses.replace(PLAN, placements=(Placement("z", 0, "b", (0,)),))
    source = files.plan_html(TRIO, plan)
    assert drawn(source) == ["b"]
    assert "the pictures and instances of 1 host." in words(source)
    assert "1 host in use, not drawn a 1 host not in use c" in words(source)


def test_a_long_table_says_what_it_leaves_out(monkeypatch):
    monkeypatch.setattr(page, "MAX_ROWS", 20)
    moves = (Move("x", "a", "c", (0,)), Move("x", "c", "a", (0,))) * 12
    text = words(files.moves_html(TRIO, Consolidation(Status.FEASIBLE, 1, 1, 0, moves)))
    assert "20 x c a 10 GB on 0 Left out: the last 4 rows of 24." in text


@pytest.mark.parametrize(
    ("small", "large", "names"),
    [
        (["s1-1", "s1-2"], ["gpu"], ["s1", "gpu"]),
        (["cmp01.x", "cmp02.x"], ["db-east", "db-eden"], ["cmp", "db"]),
        (["n-1", "n-2"], ["n-3", "n-4", "n-9"], ["n-1..2", "n-3..4 and 1 more"]),
        (["alpha", "apollo"], ["7", "8"], ["alpha and 1 more", "7..8"]),
    ],
)
def test_types_are_named_from_their_hosts(small, large, names):
    found = types_of(*(Host(n, 4, 1) for n in small), *(Host(n, 8, 1) for n in large))
    assert [kind.name for kind in found] == names


def test_near_equal_hosts_are_one_type_and_rare_types_are_put_together():
    near = [Host(f"n{k}", 64, 262144 - 7 * k, (960, 480)) for k in range(300)]
    dear = [dataclasses.replace(host, name=f"d{host.name}", cost=2) for host in near]
    rare = [Host(f"r{k}", 8, 1024, (10,) * k) for k in range(150)]
    found = types_of(*rare, *near, *dear)
    assert len(found) == MAX_TYPES
    assert sum(len(kind.usages) for kind in found) == 750
    assert [(kind.name, len(kind.usages)) for kind in found[-3:]] == [
        ("n", 300),
        ("dn", 300),
        ("Other hosts", 137),
    ]
    assert found[-3].hardware[0] == "64 vCPUs, 254\N{EN DASH}256 GB RAM"


def test_a_chart_of_many_hosts_has_a_bar_for_each_level():
    usages = [hosts.HostUsage(Host(str(k), 4, 1024)) for k in range(100)]
    for k, usage in enumerate(usages):
        usage.instances += [hosts.ShownInstance("i", Flavor("f", 2, 1), ())] * (
            3 if k > 74 else 1
        )
    assert drawing.chart(usages, 0) == [
        (0, 25, 100, True, "25 hosts: 150%"),
        (25, 75, 50, False, "75 hosts: 50%"),
    ]


def test_rounding_never_flatters():
    assert [*map(shares.percent, (0, 0.001, 0.999, 1))] == ["0%", "<1%", "99%", "100%"]
    assert [*map(shares.saving, (1e-5, 0.0259, 0.29))] == ["under 0.1%", "2.5%", "29%"]
    assert [*map(shares.gap, (0, 1e-7, 0.07))] == ["0.00%", "0.01%", "7.00%"]


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def run(*argv):
        status = main.run([*map(str, argv), "--format=html"])
        out, err = capfd.readouterr()
        return status, words(out), err

    return run


@pytest.mark.parametrize(
    ("argv", "status", "said"),
    [
        (["plan", EXAMPLE, "--driver=greedy"], 0, "no other plan"),
        (["plan", EXAMPLE, "--time-limit=0"], 0, "no other plan"),
        (["plan", CASES / "field/total-fits-drives-do-not.json"], 1, "not placed"),
        (["plan", CLOUD], 0, "31 instances on 14 of 14 hosts"),
        (["consolidate", CASES / "field/fewest-moves.json"], 0, "Save 50%"),
        (["drain", "legacy-1", CLOUD], 0, "2 moves to drain legacy-1"),
    ],
)
def test_the_commands_write_pages(run, argv, status, said):
    code, text, _ = run(*argv)
    assert code == status
    assert said in text


def test_plan_compares_with_what_the_greedy_driver_gives(run):
    path = CASES / "paper/exp1.json"
    greedy = engine.solve(files.read_problem(path), engine.Stop(), driver="greedy")
    assert greedy.cost > 4540
    assert (
        f"Greedy placement {greedy.cost:,.0f} This plan 4,540" in run("plan", path)[1]
    )


def test_apply_is_refused_with_a_page(run):
    status, text, err = run("consolidate", "--apply")
    assert (status, text) == (2, "")
    assert "write the page first" in err
