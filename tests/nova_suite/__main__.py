"""Run Nova's own functional tests on our scheduler."""

import argparse
import contextlib
import functools
import os
import subprocess
import sys

import pytest

from . import lists, report, samples
from .results import FAULTS, Results, judge


def _arguments():
    parser = argparse.ArgumentParser("python -m tests.nova_suite", description=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*", help="tests to run, such as 'test_server_group.*'")
    add("--sample", action="store_true", help="run the tests in sample.txt")
    add("-j", "--processes", type=int, default=os.cpu_count(), metavar="N")
    add("--results", default="build/nova-suite", metavar="FOLDER")
    add("--resume", action="store_true", help="keep the results that are no faults")
    add("--helper", action="store_true", help=argparse.SUPPRESS)
    return parser.parse_args()


def _load_nova():
    """Settle how Nova runs. Nothing that imports it may be loaded before this."""
    # Nova's own default for these tests. On threads they take half as long again.
    os.environ.setdefault("OS_NOVA_DISABLE_EVENTLET_PATCHING", "False")
    os.environ.setdefault("OS_TEST_TIMEOUT", "160")
    import nova_diskanti.demo  # noqa: F401


@contextlib.contextmanager
def _helpers(count):
    """Run more processes, which take their tests through the same folder."""
    command = [sys.executable, "-m", __package__, "--helper", *sys.argv[1:]]
    processes = [subprocess.Popen(command) for _ in range(count)]
    try:
        yield
        for process in processes:
            process.wait()
    finally:
        for process in processes:
            process.kill()


def _run(cases, listed, results):
    from .harness import Harness

    with contextlib.closing(Harness(pytest.MonkeyPatch())) as harness:
        for number, (name, case) in enumerate(cases.items(), 1):
            if results.take(name):
                run = functools.partial(harness.run, case)
                result = judge(run, listed=name in listed)
                results.write(name, result)
                print(f"[{number}/{len(cases)}] {name}: {result.verdict}", flush=True)


def main():
    arguments = _arguments()
    samples.fetch()
    _load_nova()
    from . import discovery

    cases = discovery.cases()
    patterns = arguments.patterns + (lists.sample() if arguments.sample else [])
    try:
        listed = lists.matching(lists.differences(), cases)
        chosen = lists.matching(patterns or ["*"], cases)
    except lists.NoSuchTest as error:
        sys.exit(str(error))
    cases = {name: case for name, case in cases.items() if name in chosen}
    results = Results(arguments.results)
    if arguments.helper:
        _run(cases, listed, results)
        return

    for name in cases:
        if not arguments.resume or results.read(name).verdict in FAULTS:
            results.forget(name)
    with _helpers(arguments.processes - 1):
        _run(cases, listed, results)
    if not report.summarize({name: results.read(name) for name in cases}):
        sys.exit(f"Each test's whole log is in {arguments.results}.")


if __name__ == "__main__":
    main()
