"""The problem files that tests share."""

import json
from pathlib import Path

from nova_diskanti import files

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
EXAMPLE = ROOT / "etc" / "problem.yaml"


def read(name):
    return files.read_problem(CASES / f"{name}.json")


def expected(folder):
    return json.loads((CASES / folder / "expected.json").read_text())
