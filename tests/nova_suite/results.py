"""What became of each test, kept in a folder that several processes can share."""

import enum
import hashlib
import json
from pathlib import Path
from typing import NamedTuple


class Verdict(enum.StrEnum):
    PASSED = "passed"
    RETRIED = "passed on a second try"
    LISTED = "failed, as differences.toml says"
    SKIPPED = "skipped by Nova"
    NO_SCHEDULER = "started no scheduler"
    FAILED = "FAILED"
    FAILED_ON_STOCK = "FAILED, on stock nova-scheduler too"
    STALE = "PASSED, though differences.toml lists it"
    UNFINISHED = "DID NOT FINISH"


FAULTS = {Verdict.FAILED, Verdict.FAILED_ON_STOCK, Verdict.STALE, Verdict.UNFINISHED}


class Attempt(NamedTuple):
    """One run of a test. ``plans`` counts the answers of our solver process."""

    error: str = ""
    skipped: bool = False
    schedulers: int = 0
    plans: int = 0
    seconds: float = 0.0


class Result(NamedTuple):
    verdict: Verdict
    attempt: Attempt


def judge(run, *, listed):
    """Return a test's result. ``run(stock=...)`` makes one attempt at it."""
    first = run(stock=False)
    if listed:
        # With its mock unused, a test can still win a race against the build.
        last = first if first.error else run(stock=False)
        return Result(Verdict.LISTED if last.error else Verdict.STALE, last)
    if not first.error:
        if first.skipped:
            return Result(Verdict.SKIPPED, first)
        verdict = Verdict.PASSED if first.schedulers else Verdict.NO_SCHEDULER
        return Result(verdict, first)
    # Nova's tests wait five seconds for a state, which a busy machine can miss.
    if not run(stock=False).error:
        return Result(Verdict.RETRIED, first)
    on_stock = run(stock=True).error
    return Result(Verdict.FAILED_ON_STOCK if on_stock else Verdict.FAILED, first)


class Results:
    """A file for each test, which is empty while a process runs that test."""

    def __init__(self, folder):
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)

    def path(self, name):
        return self._folder / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.json"

    def forget(self, name):
        self.path(name).unlink(missing_ok=True)

    def take(self, name):
        """Say whether this process is the one to run a test."""
        try:
            self.path(name).touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def write(self, name, result):
        record = {"name": name, "verdict": result.verdict.name}
        self.path(name).write_text(json.dumps(record | result.attempt._asdict()))

    def read(self, name):
        try:
            record = json.loads(self.path(name).read_text())
        except (FileNotFoundError, json.JSONDecodeError):
            return Result(Verdict.UNFINISHED, Attempt())
        attempt = Attempt(*(record[field] for field in Attempt._fields))
        return Result(Verdict[record["verdict"]], attempt)
