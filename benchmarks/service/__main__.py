"""Measure each size of cloud, then hold the figures to the targets."""

import argparse
import contextlib
import json
import signal
import sys
import time
from collections.abc import Generator, Sequence

from benchmarks.service import cloud, options, report, servers, steady, targets
from benchmarks.service.databases import Databases
from benchmarks.service.processes import BenchmarkError, cores
from benchmarks.service.rows import Row
from benchmarks.service.schedule import CONTENDERS, STEADY
from benchmarks.service.turns import Turns


def main() -> None:
    chosen = options.parse()
    # The services are in sessions of their own, so a signal to us does not end them.
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)
    started = time.monotonic()
    rows: list[Row] = []
    try:
        chosen.output.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(_measure(chosen)) as measured:
            for row in measured:
                print(report.describe(row), flush=True)
                rows.append(row)
                _save(chosen, rows, time.monotonic() - started)
    except (BenchmarkError, OSError) as error:
        sys.exit(f"bench-service: {error}")
    except KeyboardInterrupt:
        sys.exit("bench-service: interrupted")
    print(report.table(targets.judge(rows)))
    minutes = (time.monotonic() - started) / 60
    print(f"{minutes:.1f} minutes on {cores()} cores. Results are in {chosen.output}.")
    if failed := [row for row in rows if "failure" in row]:
        names = ", ".join(f"{row['contender']} on {row['hosts']}" for row in failed)
        sys.exit(f"bench-service: these failed, as reported above: {names} hosts")


def _measure(chosen: argparse.Namespace) -> Generator[Row, None, None]:
    names = {
        hosts: {n for work in works for n in CONTENDERS[work] if n in chosen.contender}
        for hosts, works in chosen.works.items()
    }
    report.progress("starting the servers")
    with servers.running(chosen.keep_logs) as running:
        databases = Databases(running.database)
        client = cloud.connect(running, databases)
        for hosts, works in chosen.works.items():
            report.progress(f"seeding {hosts} hosts")
            with cloud.running(running, databases, client, hosts, names[hosts]) as one:
                timed = [work for work in works if work != STEADY]
                for row in Turns(one, timed, chosen).run():
                    yield {"hosts": hosts, **row}
                if STEADY in works:
                    yield {"hosts": hosts, **steady.measure(one, chosen)}


def _save(chosen: argparse.Namespace, rows: Sequence[Row], seconds: float) -> None:
    left_out = ("output", "keep_logs")
    document = {
        "cores": cores(),
        "seconds": round(seconds),
        "options": {k: v for k, v in vars(chosen).items() if k not in left_out},
        "rows": rows,
        "targets": [{**v._asdict(), "result": v.result} for v in targets.judge(rows)],
    }
    chosen.output.write_text(json.dumps(document, indent=1) + "\n")


if __name__ == "__main__":
    main()
