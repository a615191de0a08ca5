"""``nova-diskanti consolidate`` and ``drain`` against a live cloud."""

import signal
import sys
import threading
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nova_diskanti import files
from nova_diskanti.cloud import startup
from nova_diskanti.model import Consolidation

if TYPE_CHECKING:
    from nova_diskanti.consolidator.passes import Goal
    from nova_diskanti.consolidator.reading import Reading


def run(
    config_files: Sequence[str],
    *,
    limits: Mapping[str, Any],
    scope: str | None,
    drain: tuple[str, str | None] | None,
    apply: bool,
    seconds: float,
    solver: str | None,
    seed: int,
    format: str,
    full: bool,
) -> int:
    """Print a plan or carry it out. Return 1 if something could not be moved."""
    startup.configure(config_files)
    from nova_diskanti.cloud import failures
    from nova_diskanti.consolidator import passes
    from nova_diskanti.engine import solvers

    # A wrong solver is refused before a pass takes its lock or touches anything.
    if solver is not None:
        solvers.load(solver)
    goal = passes.Goal(apply, limits, scope, drain, seconds, solver, seed)
    with failures.named():
        if apply:
            return _apply(goal, format, full)
        cloud, plan = passes.preview(goal)
    for cell in cloud.unread_cells:
        print(
            f"nova-diskanti: note: cell {cell} cannot be read, so the plan leaves out "
            "its hosts; check its database",
            file=sys.stderr,
        )
    if format == "json":
        print(files.moves_json(plan))
    elif format == "html":
        names = {id: f"{s.name} ({id})" for id, s in cloud.servers.items() if s.name}
        print(files.moves_html(cloud.problem, plan, drain=drain, names=names))
    else:
        print(files.moves_table(cloud.problem, plan, full=full))
    return int(bool(drain and plan.stays))


def _apply(goal: "Goal", format: str, full: bool) -> int:
    from nova_diskanti.consolidator import compute, passes

    interrupted = threading.Event()

    def say(line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def show(cloud: "Reading", plan: Consolidation) -> None:
        if format != "json":
            table = files.moves_table(cloud.problem, plan, full=full)
            print(table, end="\n\n", flush=True)

    def interrupt(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        say("Starting no more moves. Ctrl-C again leaves the rest to the next pass.")

    def halt() -> str | None:
        return "it was interrupted" if interrupted.is_set() else None

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        record = passes.run_pass(compute.Compute.connect(), goal, say, halt, show)
    finally:
        signal.signal(signal.SIGINT, before)
    print(record.json() if format == "json" else record.text())
    left = record.unfinished or (goal.drain and record.stays)
    return int(bool(record.failed or record.ended or left))
