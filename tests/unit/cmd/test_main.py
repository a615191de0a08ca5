"""The command as a user meets it."""

import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from nova_diskanti import engine
from nova_diskanti.cmd import main
from nova_diskanti.exception import SolverError
from tests.unit.cases import CASES, EXAMPLE, expected, read

COMMAND = Path(sys.executable).with_name("nova-diskanti")


@pytest.fixture(autouse=True)
def cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "nova-diskanti"


@pytest.fixture
def run(capfd):
    def run(*argv):
        try:
            status = main.run([str(argument) for argument in argv])
        except SystemExit as usage_error:
            status = usage_error.code
        return status, *capfd.readouterr()

    return run


def test_a_table_by_default(run):
    status, out, err = run("plan", EXAMPLE)
    assert (status, err) == (0, "")
    assert out.startswith("INSTANCE")
    assert out.endswith("Cost 1,320: optimal.\n")


@pytest.mark.parametrize("solver", ["highs", "gurobi"])
def test_json_is_alone_on_standard_output(run, solver):
    options = ("--format=json", "--driver=f1", f"--solver={solver}")
    status, out, err = run("plan", EXAMPLE, *options)
    plan = json.loads(out)
    assert (status, err, plan["cost"]) == (0, "", 1320)
    assert plan["stats"]["variables"] > 0


def test_an_unplaced_request_gives_status_1_and_still_a_plan(run):
    status, out, _ = run("plan", CASES / "field/total-fits-drives-do-not.json")
    assert status == 1
    assert "needs 2 drives with 300 GB free; the best host has 1" in out
    assert "Placed 3 of 4 instances" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent\x1b.yaml"], r"absent\x1b.yaml: cannot read it"),
        ([EXAMPLE, "--driver=f3"], "unknown driver 'f3'; choose from comb"),
        ([EXAMPLE, "--solver=cplex", "--driver=greedy"], "unknown solver 'cplex'"),
        ([EXAMPLE, "--time-limit=nan"], "not a number of seconds"),
        ([EXAMPLE, "--seed=-1"], "not a whole number"),
        ([CASES / "paper/exp7.json", "--driver=f1"], "comb"),
    ],
)
def test_refusals_give_status_2(run, arguments, message):
    status, out, err = run("plan", *arguments)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize("error", [SolverError("broke"), KeyError("broke")])
def test_a_failure_is_not_mistaken_for_a_partial_plan(run, monkeypatch, error):
    def fail(*args, **kwargs):
        raise error

    monkeypatch.setattr(engine, "solve", fail)
    status, out, err = run("plan", EXAMPLE)
    assert (status, out) == (3, "")
    assert "broke" in err


def test_precompute_fills_the_cache(run, cache):
    status, out, _ = run("precompute", CASES / "paper/exp3.json")
    assert status == 0
    assert any(line.startswith("s1-1..") for line in out.splitlines())
    assert list(cache.iterdir())


def test_only_precompute_needs_a_cache_that_it_can_write(run):
    assert run("plan", EXAMPLE, "--cache-dir", EXAMPLE / "x")[0] == 0
    status, _, err = run("precompute", EXAMPLE, "--cache-dir", EXAMPLE / "x")
    assert status == 3
    assert "cannot write" in err


def test_standard_input_and_no_nova():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", COMMAND, "plan", "-", "--format=json"],
        input=EXAMPLE.read_bytes(),
        capture_output=True,
        check=True,
    )
    assert json.loads(result.stdout)["cost"] == 1320
    imported = {line.split()[-1] for line in result.stderr.decode().splitlines()}
    assert "numpy" in imported
    assert not imported & {"nova", "oslo_config"}


def test_a_closed_pipe_ends_it_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    argv = [COMMAND, "plan", EXAMPLE]
    result = subprocess.run(argv, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, b"")


def test_a_terminal_shows_progress_and_ctrl_c_gives_the_plan_so_far():
    screen, terminal = pty.openpty()
    argv = [COMMAND, "plan", CASES / "paper/exp2.json", "--format=json"]
    argv += ["--driver=f1", "--solver=highs", "--time-limit=3600"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=terminal) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"cost" not in shown:
                shown += os.read(screen, 1000)
            process.send_signal(signal.SIGINT)
            plan = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
            os.close(screen)
    assert (process.returncode, plan["status"]) == (0, "feasible")
    assert len(plan["placements"]) == 77


def test_batch_size_takes_the_requests_in_turn(run):
    status, out, _ = run("plan", EXAMPLE, "--format=json", "--batch-size=1")
    plan = json.loads(out)
    assert (status, len(plan["placements"])) == (0, 10)
    assert plan["bound"] <= 1320 <= plan["cost"]
    assert run("plan", EXAMPLE, "--batch-size=0")[0] == 2


def test_consolidate_prints_moves_for_programs_and_for_people(run):
    problem = CASES / "field" / "fewest-moves.json"
    status, out, _ = run("consolidate", problem, "--format=json")
    plan = json.loads(out)
    assert (status, plan["cost_before"], plan["cost"]) == (0, 2, 1)
    assert [(m["instance"], m["from"], m["to"]) for m in plan["moves"]] == [
        ("v0", "a-1", "a-2")
    ]
    assert run("consolidate", problem)[1].endswith("2 before, 1 after: optimal.\n")
    assert "No moves." in run("consolidate", problem, "--max-moves=0")[1]
    for wrong in ("--apply", "--scope=b-*", "--headroom=1"):
        assert run("consolidate", problem, wrong)[0] == 2


def test_drain_gives_status_1_when_something_stays(run):
    problem = CASES / "field" / "make-room-first.json"
    assert run("drain", "a-3", problem)[0] == 0
    status, out, _ = run("drain", "a-2", problem)
    assert status == 1
    assert "it is not movable" in out
    status, _, err = run("drain", "a3", problem)
    assert status == 2
    assert "did you mean 'a-3'" in err


@pytest.mark.parametrize(("name", "known"), expected("operations").items())
def test_operations(run, name, known):
    path = CASES / "operations" / f"{name}.json"
    argv = [path if word == "FILE" else word for word in known["args"].split()]
    status, out, err = run(*argv, "--format=json")
    plan = json.loads(out)
    assert (status, err) == (known.get("exit", 0), "")
    if "cost" in known:
        assert (plan["cost"], plan["status"]) == (known["cost"], "optimal")
    if "reason_has" in known:
        assert known["reason_has"] in plan["unplaced"][0]["reason"]
    assert len(plan.get("moves", [])) == known.get("moves", 0)
    places = {i.name: (i.host, i.disks) for i in read(f"operations/{name}").instances}
    places |= {m["instance"]: (m["to"], m["disks"]) for m in plan.get("moves", [])}
    used = [[host, drive] for host, disks in places.values() for drive in disks]
    assert not [place for place in known.get("empty", []) if place in used]
    for form in ("table", "html"):
        assert run(*argv, "--format", form)[0] == status


def test_capacity_names_the_class_or_the_dedicated_drives_that_run_out(run):
    for name, words in ("missing", "nvme drives"), ("dedicated", "dedicated drives"):
        assert words in run("capacity", CASES / f"operations/class-{name}.json")[1]


def test_the_example_of_classes_and_racks(run):
    example = EXAMPLE.with_name("drives.yaml")
    plan = json.loads(run("plan", example, "--format=json")[1])
    assert {one["host"] for one in plan["placements"]} == {"store-c", "store-d"}
    status, out, _ = run("drain", "store-a", example, "--drive", "/srv/drives/c")
    assert status == 0
    assert "3000 GB from /srv/drives/c to /srv/drives/d (hdd, dedicated)" in out
