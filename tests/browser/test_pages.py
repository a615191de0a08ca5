"""The pages as Chromium shows them."""

import gzip
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from nova_diskanti import engine, files
from nova_diskanti.model import Flavor, Host, Instance, Ledger, Problem
from nova_diskanti.model.check import as_instance
from tests.unit import cases
from tests.unit.files.odd import FOREIGN, MARKUP, ODD

COMMAND = Path(sys.executable).with_name("nova-diskanti")
CLOUD = cases.ROOT / "etc" / "cloud.yaml"


def command(*argv, input=None, **environment):
    return subprocess.run(
        [COMMAND, *argv, "--format=html"],
        input=input,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        check=True,
    ).stdout


def tiles(page):
    labels = page.locator(".tiles dt").all_inner_texts()
    return dict(zip(labels, page.locator(".tiles b").all_inner_texts(), strict=True))


def card(page, host):
    return page.locator("#all article", has=page.get_by_text(host, exact=True))


def unfold(page):
    page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")


def overflow(page, width):
    """Return how far the page scrolls sideways in a window that wide."""
    page.set_viewport_size({"width": width, "height": 800})
    return page.evaluate("document.documentElement.scrollWidth") - width


def find(page, text):
    page.fill("#find", text)
    return page.locator("#found h4").all_inner_texts()


def test_a_rack_is_found_and_a_drives_caption_is_clear_of_its_bar(visit):
    page = visit(command("plan", CLOUD.with_name("drives.yaml")))
    caption = card(page, "store-a").locator(".caption").first
    assert caption.text_content() == "/srv/drives/a, ssd"
    line, disks = caption.bounding_box(), card(page, "store-a").locator("path.kept")
    assert line["y"] + line["height"] <= disks.bounding_box()["y"] + 1
    assert find(page, "r2") == ["store-c"]


def test_a_plans_figures_are_the_plans(visit):
    problem = cases.read("paper/exp1")
    plan = engine.solve(problem, engine.Stop(60))
    greedy = engine.solve(problem, engine.Stop(60), driver="greedy")
    page = visit(files.plan_html(problem, plan, greedy=greedy))

    used = {placement.host for placement in plan.placements}
    assert tiles(page) == {
        "Cost": "4,540",
        "Instances placed": "70",
        "Hosts in use": str(len(used)),
        "Status": "optimal",
    }
    lengths = [r.bounding_box()["width"] for r in page.locator(".compare rect").all()]
    assert lengths[3] / lengths[1] == pytest.approx(plan.cost / greedy.cost, abs=0.01)

    active = Counter(host.split("-")[0] for host in used)
    holds = Counter(placement.host.split("-")[0] for placement in plan.placements)
    rows = page.locator(".type").all()
    assert len(rows) == len({host.split("-")[0] for host in problem.hosts})
    for row in rows:
        name = row.locator("h3").inner_text()
        counts = row.locator(".count b").all_inner_texts()
        assert counts == [str(active[name]), str(holds[name])]
        assert row.locator(".view g").count() == 4 * active[name]

    ledger = Ledger(problem)
    for placement in plan.placements:
        ledger.add(as_instance(problem, placement))
    for host in used:
        drives = zip(problem.hosts[host].disks_gb, ledger.drives[host], strict=True)
        assert card(page, host).locator("text[x]").all_text_contents()[2:] == [
            f"{size - free:,} / {size:,} GB" for size, free in drives
        ]


def test_disks_are_drawn_to_scale_on_their_drives(visit):
    problem = Problem(
        {"f": Flavor("f", 1, 1, (250, 500))},
        {"h": Host("h", 4, 4, (1000, 1000, 1000))},
        instances=(Instance("a", "f", "h", (0, 2)), Instance("b", "f", "h", (2, 1))),
    )
    page = visit(files.cloud_html(problem), viewport={"width": 1200, "height": 1200})
    track = page.locator("article .track").bounding_box()

    def under(drive, gb):
        row = page.get_by_text(f"Drive {drive}").bounding_box()
        x = track["x"] + track["width"] * gb / 1000
        script = "([x, y]) => document.elementFromPoint(x, y).textContent"
        return page.evaluate(script, [x, row["y"] + row["height"] / 2]) or "-"

    sizes = 20, 230, 270, 480, 520, 730, 770
    drives = ["".join(under(drive, gb) for gb in sizes) for drive in range(3)]
    assert drives == ["aa-----", "bbbb---", "aaaabb-"]


def test_a_consolidation_reads_without_javascript_and_prints(visit):
    problem = files.read_problem(CLOUD)
    plan = engine.consolidate(problem, engine.Stop(60))
    page = visit(files.moves_html(problem, plan), java_script_enabled=False)

    assert tiles(page) == {
        "Hosts in use": str(len(problem.hosts) - len(plan.emptied)),
        "Hosts emptied": str(len(plan.emptied)),
        "Moves": str(len(plan.moves)),
        "Disk to copy": f"{plan.copied_gb:,}",
    }
    assert page.locator(".compare b").all_inner_texts() == [
        f"{cost:,.0f}" for cost in (plan.cost_before, plan.cost, plan.bound)
    ]
    assert set(page.locator(".emptied h4").all_inner_texts()) == set(plan.emptied)
    assert page.locator("#moves td:nth-child(2)").all_text_contents() == [
        move.instance for move in plan.moves
    ]
    assert page.locator("#find").is_hidden()
    move = plan.moves[-1]
    target = card(page, move.target)
    target.locator("summary").click()
    assert f"from {move.source}" in target.inner_text()
    page.emulate_media(media="print", color_scheme="dark")
    assert page.locator("nav").is_hidden()
    assert page.pdf().startswith(b"%PDF")


@pytest.mark.parametrize("kind", ["cloud", "plan", "moves", "drain"])
def test_odd_names_stay_text_and_fit_any_window(visit, kind):
    stop = engine.Stop(60)
    source = {
        "cloud": lambda: files.cloud_html(ODD),
        "plan": lambda: files.plan_html(ODD, engine.solve(ODD, stop)),
        "moves": lambda: files.moves_html(ODD, engine.consolidate(ODD, stop)),
        "drain": lambda: files.moves_html(
            ODD, engine.drain(ODD, MARKUP, stop), drain=(MARKUP, None)
        ),
    }[kind]()
    page = visit(source, color_scheme="dark" if kind == "plan" else "light")

    unfold(page)
    assert set(page.locator("h4").all_inner_texts()) >= ODD.hosts.keys() - {"idle"}
    assert page.locator("article:has(em.over) h4").all_inner_texts() == ["overfull"]
    assert [overflow(page, width) for width in (320, 600, 1070, 1400)] == [0] * 4
    assert MARKUP in find(page, "<img")
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 1)
    assert page.title().endswith("nova-diskanti")


def test_the_policy_stops_what_escaping_might_miss(visit, complaints):
    intruder = "<script>document.title = 'hit'</script><style>h1{display:none}</style>"
    page = visit(files.cloud_html(ODD).replace("<main>", f"<main>{intruder}"))
    assert page.title() != "hit"
    assert page.locator("h1").is_visible()
    assert ["Content Security Policy" in text for text in complaints] == [True] * 2
    complaints.clear()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_page_is_right_whatever_the_terminals_encoding(visit, encoding):
    problem = {"hosts": [{"name": FOREIGN, "vcpus": 1, "ram_mb": 1}]}
    text = json.dumps(problem).encode()
    page = visit(command("plan", "-", input=text, PYTHONIOENCODING=encoding))
    assert page.locator(".type h3").inner_text() == FOREIGN


def test_over_a_thousand_hosts_are_all_drawn_and_can_be_found(visit, tmp_path):
    packed = cases.ROOT / "benchmarks/problems/scatter/scatter-1000.json.gz"
    path = tmp_path / "cloud.json"
    path.write_bytes(gzip.decompress(packed.read_bytes()))
    problem = files.read_problem(path)
    used = {instance.host for instance in problem.instances}
    source = command("plan", path)
    page = visit(source)

    assert page.locator("article").count() == len(used) > 1000
    assert page.locator("path.kept").count() == len(problem.instances)
    assert page.locator(".left-out").count() == 0
    assert len(source) < 4_000_000
    assert page.evaluate("document.documentElement.scrollHeight") < 4000
    assert [overflow(page, width) for width in (360, 1200)] == [0, 0]

    # Its name is also the start of a thousand others.
    (instance,) = (i for i in problem.instances if i.name == "vm1")
    assert find(page, " VM1 ") == [instance.host]
    assert page.locator("#found li.match b").inner_text() == "vm1"
    assert page.locator("#found path.match").text_content() == "vm1"
    idle = min(problem.hosts.keys() - used)
    assert find(page, idle) == [idle]
    assert "not in use" in page.inner_text("#found")
    assert len(find(page, "t1-")) == 24
    assert page.inner_text("#count").startswith("1,000 hosts match")
    assert (find(page, "absent"), page.is_visible("#all")) == ([], False)
    assert (find(page, ""), page.is_visible("#all")) == ([], True)

    page.locator(".more > summary").first.click()
    last = page.locator(".more").first.locator("article").last
    last.scroll_into_view_if_needed()
    assert last.locator("h4").is_visible()


def test_ten_thousand_hosts_are_counted_and_what_is_left_out_is_said(visit):
    names = [f"cmp{k:05}.example.org" for k in range(10_000)]
    hosts = {
        name: Host(name, 16 + k % 300, 65536 - k % 97, (960,) * (2 + k % 7))
        for k, name in enumerate(names)
    }
    instances = [Instance(f"vm-{name}", "f", name, (0, 1)) for name in names]
    instances.append(Instance("too-much", "f", names[-1], (0, 1)))
    flavors = {"f": Flavor("f", 4, 4096, (40, 600))}
    source = files.cloud_html(Problem(flavors, hosts, instances=tuple(instances)))
    page = visit(source)

    assert page.inner_text("h1") == "10,001 instances on 10,000 of 10,000 hosts"
    assert page.locator(".type").count() == 16
    assert "of 8,500 hosts" in page.locator(".left-out").first.inner_text()
    assert len(source) < 4_000_000
    assert overflow(page, 1000) == 0
    assert find(page, "too-much") == [names[-1]]
