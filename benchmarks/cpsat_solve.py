"""Solve a question from ``cpsat.py`` with OR-Tools CP-SAT, and print the counts.

This runs in an environment of its own and imports nothing of the project, as
OR-Tools and highspy each bring their own HiGHS and cannot share a process.
"""

import json
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

#: CP-SAT's portfolio of searches needs this many, however few cores there are.
WORKERS = 8


class Formulation:
    """Instances are counted by kind on each host, and equal disks on each drive."""

    def __init__(self, model: Any, kinds: list[Any], hinted: bool) -> None:
        self.model, self.kinds, self.hinted = model, kinds, hinted
        self.opened: list[Any] = []
        #: For each host and kind: the count, and the count by disk and drive.
        self.loads: list[tuple[str, int, Any, dict[int, list[Any]]]] = []

    def add_host(self, host: Any) -> None:
        model, hint = self.model, host["hint"]
        used = self._variable(1, bool(hint) or host["in_use"])
        if host["in_use"]:
            model.add(used == 1)
        if host["like_previous"]:
            model.add(used <= self.opened[-1])
        self.opened.append(used)
        rows: dict[Any, list[Any]] = {}
        space = [drive[0] for drive in host["drives"]]
        for key, most in host["most"].items():
            kind, start = self.kinds[int(key)], hint.get(key, [])
            count = self._variable(most, len(start))
            for resource, amount in kind["amounts"].items():
                rows.setdefault(resource, []).append(amount * count)
            spread = self._spread(kind["disks"], host["drives"], count, most, start)
            for first, counts in spread.items():
                size, _, dedicated = kind["disks"][first]
                for drive, disks in enumerate(counts):
                    taken = space[drive] if dedicated else size
                    rows.setdefault(drive, []).append(taken * disks)
            self.loads.append((host["name"], int(key), count, spread))
        for row, free in [*host["free"].items(), *enumerate(space)]:
            if row in rows:
                model.add(sum(rows[row]) <= max(free, 0) * used)

    def _spread(
        self, disks: list[Any], drives: list[Any], count: Any, most: int, start: Any
    ) -> dict[int, list[Any]]:
        """No drive may have more of a kind's disks than there are instances."""
        firsts = list(map(disks.index, disks))
        hinted = Counter(p for own in start for p in zip(firsts, own, strict=True))
        spread = {}
        for first, times in Counter(firsts).items():
            spread[first] = [
                self._variable(fit, hinted[first, index])
                if (fit := _copies(disks[first], drive, most))
                else 0
                for index, drive in enumerate(drives)
            ]
            self.model.add(sum(spread[first]) == times * count)
        if len(disks) > 1:
            for on_drive in zip(*spread.values(), strict=True):
                self.model.add(sum(on_drive) <= count)
        return spread

    def _variable(self, most: int, hint: int) -> Any:
        variable = self.model.new_int_var(0, most, "")
        if self.hinted:
            self.model.add_hint(variable, int(hint))
        return variable


def _copies(disk: Any, drive: Any, most: int) -> int:
    """Return how often a disk fits a drive, up to ``most``."""
    (size, wanted, alone), (free, drive_class, in_use, dedicated) = disk, drive
    if size > free or wanted not in (None, drive_class) or dedicated:
        return 0
    return int(not in_use) if alone else min(most, int(free // max(size, 1)))


def solve(question: Any, deadline: float) -> dict[str, Any]:
    from ortools.sat.python import cp_model

    model = cp_model.CpModel()
    formulation = Formulation(model, question["kinds"], question["hinted"])
    for host in question["hosts"]:
        if time.monotonic() > deadline:
            return {}
        formulation.add_host(host)
    placed: list[list[Any]] = [[] for _ in question["kinds"]]
    for _, kind, count, _ in formulation.loads:
        placed[kind].append(count)
    for kind, counts in zip(question["kinds"], placed, strict=True):
        model.add(cp_model.LinearExpr.sum(counts) == kind["count"])
    costs = [0 if host["in_use"] else host["cost"] for host in question["hosts"]]
    model.minimize(cp_model.LinearExpr.weighted_sum(formulation.opened, costs))

    solver = cp_model.CpSolver()
    solver.parameters.num_workers = WORKERS
    solver.parameters.max_time_in_seconds = max(0.0, deadline - time.monotonic())
    if solver.solve(model) not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return {}
    loads = [
        (host, kind, n, {s: [*map(solver.value, row)] for s, row in spread.items()})
        for host, kind, count, spread in formulation.loads
        if (n := solver.value(count))
    ]
    return {"bound": solver.best_objective_bound, "loads": loads}


if __name__ == "__main__":
    deadline = time.monotonic() + float(sys.argv[2])
    print(json.dumps(solve(json.loads(Path(sys.argv[1]).read_text()), deadline)))
