"""A written problem reads back the same, and the fields that snapshots need."""

import dataclasses
import json
import random

import pytest
import yaml

from nova_diskanti import engine
from nova_diskanti.exception import InvalidProblem
from nova_diskanti.files.snapshot import Snapshot, snapshot_json, snapshot_yaml
from nova_diskanti.model import Flavor, Host, Instance, Ledger, Policy, Problem
from tests.unit import strategies

ODD = [
    "no",
    "42",
    "1.10",
    "null",
    "~",
    "// x",
    "a: b #c",
    '"\\',
    "数据 🙂",
    "- [x",
]
ZONED = """
flavors: {f: {vcpus: 1, ram_mb: 1}}
hosts:
  - {name: a, count: 2, vcpus: 9, ram_mb: 9, zone: east}
  - {name: b, vcpus: 9, ram_mb: 9, zone: west}
  - {name: c, vcpus: 9, ram_mb: 9, zone: north, cost: 5}
instances:
  - {name: x, flavor: f, host: a-1}
  - {name: y, flavor: f, host: a-2, movable: false, why: it is locked}
  - {name: z, flavor: f, host: b}
requests: [{flavor: f, zone: north}]
"""


@pytest.mark.parametrize("write", [snapshot_yaml, snapshot_json])
def test_a_problem_reads_back_with_the_same_room_and_cost(read, write):
    for seed in range(60):
        problem = strategies.problem(random.Random(seed))
        text = write(Snapshot(problem, ("A note.",)))
        before, after = Ledger(problem), Ledger(read(text))
        assert (after.free, after.drives) == (before.free, before.drives)
        assert after.members == before.members
        assert after.problem.instances[: len(problem.instances)] == problem.instances
        for name, host in problem.hosts.items():
            listed = dataclasses.replace(host, occupied=False)
            assert after.problem.hosts[name] == listed
            member = any(g.occupants.get(name) for g in problem.groups.values())
            assert after.in_use(name) == (before.in_use(name) or member)
        for name, group in problem.groups.items():
            if group.policy is Policy.ANTI_AFFINITY:
                assert after.problem.groups[name].max_per_host == group.max_per_host


def test_odd_names_and_numbers_survive_any_parser(read):
    problem = Problem(
        {name: Flavor(name, 1, 1) for name in ODD},
        {name: Host(name, 1, 1, cost_per_vcpu=1e-5) for name in ODD},
        instances=tuple(Instance(name, name, name) for name in ODD),
    )
    snapshot = Snapshot(problem, tuple(ODD))
    text = snapshot_yaml(snapshot)
    assert read(text) == read(snapshot_json(snapshot)) == problem
    assert yaml.safe_load(text) | {"requests": []} == json.loads(
        snapshot_json(snapshot)
    )
    assert read(text.replace("\n# ", "\n")).requests[0].count == 10
    assert read(snapshot_yaml(Snapshot(Problem({}, {})))) == Problem({}, {})


def test_zones_hold_moves_and_requests(read):
    plan = engine.consolidate(read(ZONED), engine.Stop(60))
    assert [(move.instance, move.target) for move in plan.moves] == [("x", "a-2")]
    assert ("y", "it is locked") in [(s.instance, s.reason) for s in plan.stays]
    assert engine.solve(read(ZONED), engine.Stop(60)).placements[0].host == "c"
    with pytest.raises(InvalidProblem, match=r"requests\[0\].*did you mean 'north'"):
        read(ZONED.replace("zone: north}]", "zone: nort}]"))


def test_too_many_drives_in_all(read):
    host = {"name": "h", "count": 5001, "vcpus": 1, "ram_mb": 1, "disks_gb": [1] * 1000}
    with pytest.raises(InvalidProblem, match="5,001,000 drives in all are over"):
        read(json.dumps({"hosts": [host]}))
