"""The manual's example driver, installed as its page says."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


# The second has the example of commit 8cfd808, which plugins were copied from.
@pytest.mark.parametrize("folder", ["doc/examples", "tests/unit/engine/released"])
def test_the_example_driver_plans(tmp_path, folder):
    info = tmp_path / "cheapest_first-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: cheapest-first\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[nova_diskanti.drivers]\ncheapest-first = cheapest_first:CheapestFirst\n"
    )
    problem = (ROOT / "etc/problem.yaml").read_text() + "  - {flavor: gpu, count: 2}\n"
    command = Path(sys.executable).with_name("nova-diskanti")
    done = subprocess.run(
        [command, "plan", "-", "--driver=cheapest-first", "--format=json"],
        input=problem,
        env=os.environ
        | {
            "PYTHONPATH": f"{tmp_path}:{ROOT / folder}",
            "XDG_CACHE_HOME": str(tmp_path),
        },
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1, done.stderr
    plan = json.loads(done.stdout)
    assert plan["unplaced"] == [{"request": 3, "reason": "no host had room"}]
    assert len(plan["placements"]) == 10
    assert (plan["status"], plan["bound"]) == ("feasible", 350)
