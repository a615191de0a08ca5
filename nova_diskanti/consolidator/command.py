"""A pass that ``consolidate --apply`` or ``drain --apply`` runs at a terminal."""

import signal
import sys
import threading

from nova_diskanti import files
from nova_diskanti.consolidator import compute, passes
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.model import Consolidation


def apply(goal: passes.Goal, format: str, full: bool) -> int:
    """Run a pass and print its record. Return 1 if something could not be moved."""
    interrupted = threading.Event()

    def say(line: str) -> None:
        print(line, file=sys.stderr, flush=True)

    def show(cloud: Reading, plan: Consolidation) -> None:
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
