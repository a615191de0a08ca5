"""The tests that are known to differ, and those of the sample."""

import fnmatch
import tomllib
from pathlib import Path

_HERE = Path(__file__).parent


class NoSuchTest(Exception):
    pass


def matching(patterns, names):
    """Return the names that match a shell pattern. Each pattern must find one."""
    found = set()
    for pattern in patterns:
        if not (some := fnmatch.filter(names, pattern)):
            raise NoSuchTest(f"No test that starts a scheduler matches {pattern}")
        found.update(some)
    return found


def differences():
    entries = tomllib.loads((_HERE / "differences.toml").read_text())["difference"]
    return [pattern for entry in entries for pattern in entry["tests"]]


def sample():
    lines = (_HERE / "sample.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]
