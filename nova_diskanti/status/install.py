"""Checks of this machine alone: the release of Nova, our options, and the solver."""

import time
from collections.abc import Iterator
from pathlib import Path

import nova.conf
from oslo_config import cfg

from nova_diskanti import conf, engine
from nova_diskanti.cloud import release
from nova_diskanti.engine import plugins
from nova_diskanti.engine.solvers import gurobi
from nova_diskanti.exception import UnknownPlugin, suggestion
from nova_diskanti.model import Flavor, Host, Problem, Request
from nova_diskanti.scheduler.worker import Job, Worker, WorkerFailed
from nova_diskanti.status.finding import Finding, cause, failure, note, warning
from nova_diskanti.status.reading import Reading

CONF = nova.conf.CONF

#: A batch that no driver but the greedy one settles without its solver.
TRIAL = Problem(
    {"web": Flavor("web", 1, 1024, (30,)), "db": Flavor("db", 3, 1024, (60, 60))},
    {
        "small-1": Host("small-1", 4, 8192, (100, 100, 100), cost=6),
        "small-2": Host("small-2", 4, 8192, (100, 100, 100), cost=6),
        "large": Host("large", 8, 8192, (100, 100, 100), cost=10),
    },
    requests=(Request("web", 2), Request("db", 2)),
)


def nova_release(reading: Reading) -> Iterator[Finding]:
    if not (why := release.objection()):
        return
    if CONF.diskanti.allow_untested_nova:
        yield warning(f"{why}. It runs because of [diskanti] allow_untested_nova.")
    else:
        yield failure(
            f"{why}. Install a tested release, or set [diskanti] allow_untested_nova "
            "= true once you have tried this one on a test cloud."
        )


def options(reading: Reading) -> Iterator[Finding]:
    """A service ignores a misspelt option, and reads most only when it needs them."""
    for group, opts in conf.list_opts():
        known = [opt.dest for opt in opts]
        for name in known:
            try:
                CONF[group.name][name]
            except cfg.ConfigFileValueError as error:
                yield failure(f"{cause(error)}. Correct it in [{group.name}].")
        for file, name in _set_in(group.name):
            if name not in known:
                hint = suggestion(name, known, "remove it.")
                yield warning(f"[{group.name}] {name} in {file} is no option{hint}")


def deadline(reading: Reading) -> Iterator[Finding]:
    """The scheduler sends heartbeats, so rpc_response_timeout does not end a call."""
    ours = CONF.diskanti
    # A request can wait out the batch that is running, and then its own.
    longest = ours.batch_window + 2 * (ours.solve_deadline + ours.solve_grace)
    if longest >= CONF.long_rpc_timeout:
        yield failure(
            f"A request may wait {longest:g} s for the solver, but the conductor gives "
            f"up after {CONF.long_rpc_timeout} s. "
            "Lower [diskanti] solve_deadline, solve_grace or batch_window, or raise "
            "[DEFAULT] long_rpc_timeout."
        )


def solver(reading: Reading) -> Iterator[Finding]:
    """Solve a small problem as the service would, in a process of its own."""
    driver, name = CONF.diskanti.driver, CONF.diskanti.solver
    for kind, chosen in (("driver", driver), ("solver", name)):
        try:
            if (kind, chosen) != ("solver", "auto"):
                plugins.find(kind, chosen)
        except UnknownPlugin as error:
            yield failure(f"[diskanti] {kind}: {error}.")
            return
    # With no cache_dir: files that this user left there might shut out the service.
    worker = Worker(None)
    until = time.monotonic() + reading.timeout
    try:
        plan = worker.solve(Job(TRIAL, engine.History(), driver, name, until), 1)
    except WorkerFailed as error:
        why = str(error).strip().splitlines()[-1]
        yield failure(
            f"Driver {driver} with solver {name} gave no plan, so every batch would "
            f"get the greedy one: {why}. Correct that, or change [diskanti] driver or "
            "solver."
        )
        return
    finally:
        worker.stop()
    if plan.unplaced:
        yield failure(
            f"Driver {driver} refused instances that fit. Change [diskanti] driver."
        )
    elif name == "gurobi" and not gurobi.fully_licensed():
        yield failure(
            f"Gurobi cannot take more than {gurobi.TRIAL_SIZE:,} variables here. "
            "Install it with a full licence, or set [diskanti] solver = highs."
        )
    else:
        yield note(f"Driver {driver} with solver {name} placed a trial batch.")


def _set_in(section: str) -> Iterator[tuple[str, str]]:
    """Yield each configuration file with each option that it sets in a section."""
    dropped_in = (str(f) for d in CONF.config_dirs for f in Path(d).glob("*.conf"))
    for file in (*CONF.config_file, *sorted(dropped_in)):
        sections: dict[str, dict[str, list[str]]] = {}
        cfg.ConfigParser(str(Path(file).expanduser()), sections).parse()
        for title, values in sections.items():
            if title.lower() == section:
                yield from ((file, name) for name in values)
