"""Each way of solving a case. Every plan is checked before its cost is recorded."""

import json
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from benchmarks import cpsat, process
from benchmarks.cases import Case
from benchmarks.ffd import first_fit_decreasing
from benchmarks.generate import Document
from nova_diskanti import engine
from nova_diskanti.model import Placement, Plan, Status, Unplaced, check

GREEDY_SEEDS = 20
#: Past this, CP-SAT's model takes longer to build and presolve than any limit here.
CPSAT_MOST_VARIABLES = 500_000


@dataclass(frozen=True)
class Contenders:
    """One case under one time limit. Each method returns a record of figures."""

    case: Case
    limit: float
    cpsat_python: Path | None

    def command(self, *flags: str) -> Document:
        """Run ``nova-diskanti plan`` from start to exit, with an empty cache."""
        program = Path(sys.executable).with_name("nova-diskanti")
        with tempfile.TemporaryDirectory() as cache:
            return self._printed(
                *(program, "plan", self.case.path, "--format=json", "--solver=highs"),
                *(f"--time-limit={self.limit}", f"--cache-dir={cache}", *flags),
            )

    def until_gap(self) -> Document:
        module = "benchmarks.until_gap"
        return self._printed(
            sys.executable, "-m", module, self.case.path, str(self.limit)
        )

    def greedy(self) -> Document:
        """Average the paper's heuristic over seeds, for a third of the limit."""
        problem, runs = self.case.problem, list[Document]()
        started = time.monotonic()
        while len(runs) < GREEDY_SEEDS and time.monotonic() - started < self.limit / 3:
            plan = engine.solve(problem, engine.Stop(), driver="greedy", seed=len(runs))
            runs.append(self._checked(plan))
        return {
            "cost": round(statistics.mean(run["cost"] for run in runs), 1),
            "refused": round(statistics.mean(run["refused"] for run in runs)),
            "seconds": round((time.monotonic() - started) / len(runs), 2),
            "runs": len(runs),
        }

    def ffd(self) -> Document:
        problem = self.case.problem
        started = time.monotonic()
        plan = first_fit_decreasing(problem)
        seconds = round(time.monotonic() - started, 2)
        return {**self._checked(plan), "seconds": seconds}

    def cpsat(self) -> Document:
        """The hint and the model's data are made outside CP-SAT's time."""
        if self.cpsat_python is None:
            return {"failed": "not run"}
        problem = self.case.problem
        question = cpsat.question(problem, first_fit_decreasing(problem))
        sizes = [len(set(kind["disks"])) for kind in question["kinds"]]
        variables = sum(
            1 + sizes[kind] * len(host["drives"])
            for host in question["hosts"]
            for kind in host["most"]
        )
        if variables > CPSAT_MOST_VARIABLES:
            return {"failed": "too large"}
        script = Path(__file__).with_name("cpsat_solve.py")
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "question.json")
            path.write_text(json.dumps(question))
            done = self._run(self.cpsat_python, "-I", script, path, str(self.limit))
        if done.status > 0:
            raise RuntimeError(f"CP-SAT failed on {self.case.name}: {done.stderr}")
        if done.status < 0 or not (answer := json.loads(done.stdout)):
            return {"failed": "no plan", **done.spent}
        return self._checked(cpsat.plan(problem, answer)) | done.spent

    def _run(self, *command: str | Path) -> process.Finished:
        return process.run(command, timeout=1.5 * self.limit + 2)

    def _printed(self, *command: str | Path) -> Document:
        done = self._run(*command)
        if done.status < 0:
            return {"failed": "no plan", **done.spent}
        if "would not fit in memory" in done.stderr:
            return {"failed": "too large", **done.spent}
        if not done.stdout:
            raise RuntimeError(f"no plan for {self.case.name}: {done.stderr}")
        printed = json.loads(done.stdout)
        plan = Plan(
            Status(printed["status"]),
            printed["cost"],
            printed["bound"],
            tuple(Placement(**entry) for entry in printed["placements"]),
            tuple(Unplaced(**entry) for entry in printed["unplaced"]),
        )
        return self._checked(plan) | done.spent

    def _checked(self, plan: Plan) -> Document:
        problem, known = self.case.problem, self.case.known
        check(problem, plan)
        optimum = known.get("optimum", known.get("optimum_at_most"))
        if optimum is not None and not plan.unplaced and plan.bound > optimum + 1e-6:
            raise RuntimeError(f"{self.case.name}: {plan.bound} is not a lower bound")
        return {
            "cost": plan.cost,
            "bound": round(plan.bound, 1),
            "proven": plan.status is Status.OPTIMAL,
            "refused": sum(problem.requests[u.request].count for u in plan.unplaced),
        }
