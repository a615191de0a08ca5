"""The problems of each section, with what is known of their answers."""

import gzip
import json
import random
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from benchmarks.generate import Document, generate
from nova_diskanti import files
from nova_diskanti.model import Problem

ROOT = Path(__file__).parents[1]
_SMALL = ROOT / "tests" / "cases"
_LARGE = ROOT / "benchmarks" / "problems"


@dataclass
class Case:
    name: str
    path: Path
    known: Document = field(default_factory=dict)

    @cached_property
    def problem(self) -> Problem:
        return files.read_problem(self.path)


def folder(source: Path, scratch: Path) -> Iterator[Case]:
    """Yield the cases that a folder's ``expected.json`` names."""
    for name, known in json.loads((source / "expected.json").read_text()).items():
        path = source / f"{name}.json"
        if not path.exists():
            packed = (source / f"{name}.json.gz").read_bytes()
            path = scratch / path.name
            path.write_bytes(gzip.decompress(packed))
        yield Case(name, path, known)


def paper(scratch: Path) -> Iterator[Case]:
    return folder(_SMALL / "paper", scratch)


def hard(scratch: Path) -> Iterator[Case]:
    yield from folder(_SMALL / "hard", scratch)
    yield from folder(_LARGE, scratch)


def scatter(scratch: Path) -> Iterator[Case]:
    return folder(_LARGE / "scatter", scratch)


def scale(scratch: Path) -> Iterator[Case]:
    for hosts in (1000, 10_000):
        yield _written(f"{hosts}-hosts", generate(hosts, seed=0), {}, scratch)


def singly(scratch: Path) -> Iterator[Case]:
    """Yield cases of the paper as requests for one instance, in random order."""
    for case in paper(scratch):
        if case.name in ("exp3", "exp4", "ratio-600"):
            document = json.loads(case.path.read_text())
            document["requests"] = [
                {"flavor": request.flavor}
                for request in case.problem.requests
                for _ in range(request.count)
            ]
            random.Random(0).shuffle(document["requests"])
            yield _written(case.name, document, case.known, scratch)


def _written(name: str, document: Document, known: Document, scratch: Path) -> Case:
    path = scratch / f"{name}.json"
    path.write_text(json.dumps(document))
    return Case(name, path, known)
