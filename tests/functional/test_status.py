"""Each check of nova-diskanti-status fails when it should, and passes once mended."""

import json
import socket
import subprocess
import sys

import pytest
import sqlalchemy
from nova.conf import CONF
from nova.db.api import models as api_models
from nova.db.main import models
from nova.tests import fixtures as nova_fixtures
from oslo_config import fixture as config_fixture
from oslo_upgradecheck.upgradecheck import Code
from oslo_utils import timeutils, uuidutils

from nova_diskanti import engine
from nova_diskanti.cloud import drives, release
from nova_diskanti.demo.cloud import STOCK
from nova_diskanti.demo.hypervisor import drive_name
from nova_diskanti.exception import UnknownPlugin
from nova_diskanti.scheduler import identity
from nova_diskanti.status import checks, finding, install, schedulers
from nova_diskanti.status.reading import Reading

from . import mixed_rules, stock
from .base import SPREAD

SUCCESS, WARNING, FAILURE = Code


def expect(name, code, *words, timeout=60):
    """Run one check, and return its details."""
    result = finding.result(checks.CHECKS[name](Reading(timeout)))
    assert result.code == code, result.details
    for word in words:
        assert word in result.details
    return result.details


@pytest.fixture
def flags():
    """Set options for the checks that need no cloud."""
    with config_fixture.Config(CONF) as fixture:
        CONF([], default_config_files=[], default_config_dirs=[])
        yield fixture.config


def test_release(flags, monkeypatch):
    expect("Nova release", SUCCESS)
    monkeypatch.setattr(release, "TESTED", ("1",))
    expect("Nova release", FAILURE, "tested only with Nova 1.", "allow_untested_nova")
    flags(allow_untested_nova=True, group="diskanti")
    expect("Nova release", WARNING, "tested only with Nova 1.")


def test_options(flags, tmp_path):
    def given(text):
        (tmp_path / "ours.conf").write_text(text)
        CONF(["--config-dir", str(tmp_path)], default_config_files=[])

    given("[diskanti]\nsolve_deadline = 3\n[other]\nanything = 1")
    expect("Options", SUCCESS)
    given("[Diskanti]\nsolve_dedline = 3")
    expect("Options", WARNING, "solve_dedline in", "did you mean 'solve_deadline'?")
    given("[diskanti_consolidator]\nmax_moves = few")
    expect("Options", FAILURE, f"max_moves from {tmp_path}/ours.conf is not", "'few'")


def test_deadline(flags):
    flags(solve_deadline=100, group="diskanti")
    expect("Solve deadline", SUCCESS)
    flags(long_rpc_timeout=180)
    expect("Solve deadline", FAILURE, "206.5 s", "long_rpc_timeout")


def test_solver(flags, monkeypatch, tmp_path):
    expect("Solver", SUCCESS, "comb")
    flags(driver="cmob", group="diskanti")
    expect("Solver", FAILURE, "unknown driver 'cmob'", "comb")
    # Gurobi is absent or without a licence, whichever this machine has.
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "none.lic"))
    flags(driver="comb", solver="gurobi", group="diskanti")
    expect("Solver", FAILURE, "gave no plan", "SolverUnavailable: Gurobi")
    flags(driver="greedy", group="diskanti")
    expect("Solver", FAILURE, "full licence")


@pytest.mark.parametrize("driver", ["comb", "f1", "f2"])
def test_the_trial_batch_needs_a_solver(driver):
    stop, history = engine.Stop(60, patience=1), engine.History()
    with pytest.raises(UnknownPlugin, match="solver 'absent'"):
        engine.Lookahead().solve(
            install.TRIAL, history, stop, driver=driver, solver="absent"
        )


def test_filter_and_weigher(flags):
    name, right = "Filter and weigher", stock.documented()
    expect(name, SUCCESS)
    theirs = {option: values[:-1] for option, values in right.items()}
    ours = {option: values[-1:] for option, values in right.items()}
    for option, wrong, code, word in (
        ("available_filters", theirs, FAILURE, ours["available_filters"][0]),
        ("available_filters", ours, FAILURE, "= nova.scheduler.filters.all_filters"),
        ("enabled_filters", theirs, WARNING, "does nothing without DiskantiFilter"),
        ("weight_classes", theirs, SUCCESS, "ignores cost"),
        ("weight_classes", ours, WARNING, "all_weighers"),
        ("weight_classes", {"weight_classes": ["no.Such"]}, FAILURE, "named 'no'"),
    ):
        flags(**right | {option: wrong[option]}, group="filter_scheduler")
        expect(name, code, word)
    flags(**right, group="filter_scheduler")
    assert expect(name, SUCCESS) is None


def test_weighers(flags):
    classes = [*stock.documented()["weight_classes"], mixed_rules.WEIGHER]
    flags(weight_classes=classes, group="filter_scheduler")
    replaced, counted = expect("Weighers", SUCCESS).split("These count")
    assert "CPUWeigher, DiskWeigher, NumInstancesWeigher, RAMWeigher in" in replaced
    assert "PCIWeigher, RatingWeigher" in counted and "RAM" not in counted
    flags(weight_classes=[mixed_rules.WEIGHER], group="filter_scheduler")
    assert "replaces" not in expect("Weighers", SUCCESS, "= 100: RatingWeigher.")
    flags(weight_classes=["no.Such"], group="filter_scheduler")
    expect("Weighers", FAILURE, "named 'no'")


def test_a_stock_process_is_found_among_many_of_ours(flags, monkeypatch):
    reading = Reading(60)
    reading.scheduler_hosts = lambda: ["busy"]
    turns = iter([*range(1, 64), None])
    monkeypatch.setattr(identity, "ask", lambda *args: next(turns))
    assert finding.result(schedulers.running(reading)).code == FAILURE


def test_a_cloud(cloud):
    fit, specs, limit = (
        "Flavors fit a host",
        "Flavor extra specs",
        "Local block devices",
    )
    metadata, running = "Aggregate metadata", "Running schedulers"
    for flavor in cloud.api.get_flavors():
        cloud.api.delete_flavor(flavor["id"])
    expect(fit, WARNING, "No compute node")
    cloud.host("plain", drives=[], vcpus=8)
    three = SPREAD | {"diskanti:ephemeral_disks": "2"}
    cloud.add_flavor("db", vcpus=2, ephemeral_gb=160, swap_mb=1024, specs=three)
    expect(fit, FAILURE, "flavor db", "no host of its size reports drives")

    # What a host holds now is no matter, even if that is all its memory.
    cloud.host("dense", drives=[100, 100, 20], vcpus=2)
    cloud.boot(cloud.add_flavor("filler", ram_mb=8192, root_gb=90), host="dense")
    for name in (fit, specs, metadata, limit):
        assert expect(name, SUCCESS) is None
    cloud.add_flavor("huge", vcpus=9)
    expect(fit, WARNING, "flavor huge: none has 9 VCPU.")
    cloud.api.delete_flavor("huge")
    terms = {"diskanti:flavors": "filler, dbb", "diskanti:cost": "free"}
    aggregate = cloud.add_aggregate("gold", ["dense"], terms)
    expect(fit, FAILURE, "flavor db", "diskanti:flavors")
    expect(metadata, WARNING, "gold has diskanti:cost='free'", "did you mean 'db'?")
    mended = {"diskanti:flavors": "Filler, DB", "diskanti:cost": " 5"}
    cloud.api.post_aggregate_action(
        aggregate["id"], {"set_metadata": {"metadata": mended}}
    )
    expect(fit, SUCCESS)
    expect(metadata, SUCCESS)
    cloud.add_trait(drive_name("dense", 2), drives.UNAVAILABLE_TRAIT)
    expect(fit, FAILURE, "open drive for each of 80, 80, 11 GB")

    for most, code, *words in (
        (2, FAILURE, "db cannot boot", "from 2 to 4"),
        (3, WARNING, "cannot map 2 ephemeral disks", "from 3 to 4"),
        (4, SUCCESS),
    ):
        cloud.configure({"DEFAULT": {"max_local_block_devices": most}})
        expect(limit, code, *words)

    cloud.api.microversion = "2.85"  # The last that checks no extra spec.
    cloud.add_flavor("typo", specs={"diskanti:polcy": "spread"})
    expect(specs, WARNING, "typo has diskanti:polcy", "did you mean 'policy'?")
    cloud.add_flavor("bad", specs={"diskanti:policy": "\x1b[2J"})
    assert expect(specs, FAILURE, "flavor bad", "one of none, spread").isprintable()
    cloud.api.microversion = "latest"

    ours = f"nova-diskanti-scheduler answers on {cloud.scheduler.host}."
    assert expect(running, SUCCESS) == ours
    old = nova_fixtures.ServiceFixture("scheduler", "old", manager=STOCK)
    forgotten = cloud.runtime.useFixture(old).service
    expect(running, FAILURE, "Stock nova-scheduler answers on old,", ours)
    cloud.configure({"filter_scheduler": stock.documented()})
    expect(running, SUCCESS, "cannot be asked what it has loaded")
    cloud.configure({"scheduler": {"max_placement_results": 1}})
    expect(running, WARNING, "only 1 of the 2 compute nodes")
    forgotten.stop()
    reading = Reading(0.2)
    reading.scheduler_hosts = lambda: ["old"]
    assert "on old is listed as up" in next(schedulers.running(reading)).text
    cloud.configure({"DEFAULT": {"service_down_time": -1}})
    expect(running, WARNING, "No scheduler has reported")


def command(tmp_path, config, *args, prelude=""):
    (file := tmp_path / "nova.conf").write_text(config)
    script = f"{prelude}\nfrom nova_diskanti.cmd import status; status.main()"
    argv = ["--config-file", str(file), *args, "upgrade", "check", "--json"]
    return subprocess.run(
        [sys.executable, "-c", script, *argv], capture_output=True, text=True
    )


def database(path, base, **rows):
    """Make one of Nova's databases, with a row in some tables, and return its URL."""
    url = f"sqlite:///{path}"
    engine = sqlalchemy.create_engine(url)
    with engine.begin() as connection:
        connection.exec_driver_sql("PRAGMA synchronous = OFF")
        base.metadata.create_all(connection)
        for table, row in rows.items():
            connection.execute(base.metadata.tables[table].insert(), row)
    engine.dispose()
    return url


@pytest.mark.slow
def test_the_command_reports_what_it_cannot_reach(tmp_path):
    sizes = "vcpus memory_mb local_gb vcpus_used memory_mb_used local_gb_used"
    node = dict.fromkeys([*sizes.split(), "hypervisor_version"], 1)
    node |= {"uuid": uuidutils.generate_uuid(), "hypervisor_type": "a", "cpu_info": ""}
    node |= dict.fromkeys(
        (f"{name}_allocation_ratio" for name in ("cpu", "ram", "disk")), 1.0
    )
    service = {"host": "s", "binary": "nova-scheduler", "uuid": node["uuid"]}
    main = database(
        tmp_path / "main",
        models.BASE,
        services=service | {"last_seen_up": timeutils.utcnow()},
        compute_nodes=node | {"host": "a"},
    )
    cell = {"uuid": node["uuid"], "database_connection": main, "transport_url": "fake:"}
    api = database(tmp_path / "api", api_models.BASE, cell_mappings=cell)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        done = command(
            tmp_path,
            f"[DEFAULT]\ntransport_url = rabbit://{address}/\nservice_down_time = 999\n"
            f"[api_database]\nconnection = {api}\n[database]\nconnection = {main}\n"
            f"[placement]\nauth_type = none\nendpoint_override = http://{address}\n"
            "[diskanti]\ndriver = none\n",
            "--check-timeout=4",
            prelude="from nova_diskanti.cloud import release; release.TESTED = ('1',)",
        )

    assert (done.returncode, done.stderr) == (2, "")
    rows = {row["check"]: row["details"] for row in json.loads(done.stdout)["checks"]}
    assert list(rows) == list(checks.CHECKS)
    assert "tested only with Nova 1." in rows["Nova release"]
    assert "the message broker" in rows["Running schedulers"]
    assert "Cannot check: Placement failed" in rows["Flavors fit a host"]
    assert rows["Flavor extra specs"] is None


def test_the_command_without_a_database(tmp_path):
    url = f"sqlite:///{tmp_path}/absent/nova"
    config = "[DEFAULT]\ntransport_url = fake:/\n[diskanti]\ndriver = none\n"
    done = command(tmp_path, config)
    assert (done.returncode, done.stdout) == (255, "")
    assert done.stderr.startswith("nova-diskanti-status: found no [api_database]")

    config += f"[api_database]\nconnection = {url}\n[database]\nconnection = {url}\n"
    done = command(tmp_path, config)
    assert (done.returncode, done.stderr) == (2, "")
    rows = {row["check"]: row["details"] for row in json.loads(done.stdout)["checks"]}
    assert "that [database] connection is right" in rows["Running schedulers"]
    assert "that [api_database] connection is right" in rows["Local block devices"]
