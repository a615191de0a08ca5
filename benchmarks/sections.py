"""What each section runs: its cases, its contenders and their common time limit."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from benchmarks import cases, consolidation, replay, traces
from benchmarks.contenders import Contenders
from benchmarks.generate import Document
from nova_diskanti.model import Ledger

#: Seconds for each contender on each case.
LIMITS = {
    "paper": 4.5,
    "hard": 9,
    "public": 9,
    "scale": 10,
    "singly": 60,
    "consolidate": 25,
}
_LONGER = {"10000-hosts": 45}
_REPLAYS = ("replay", "passes")
NAMES = (*LIMITS, *_REPLAYS)

_CONTENDERS: dict[str, Callable[[Contenders], Document]] = {
    "comb": Contenders.command,
    "comb to 1%": Contenders.until_gap,
    "comb singly": lambda contenders: contenders.command("--batch-size=1"),
    "f1": lambda contenders: contenders.command("--driver=f1"),
    "f2": lambda contenders: contenders.command("--driver=f2"),
    "greedy": Contenders.greedy,
    "FFD": Contenders.ffd,
    "CP-SAT": Contenders.cpsat,
}
_PEERS = ("CP-SAT", "FFD", "greedy")
_FIELD = {
    "paper": ("comb", "f1", "f2", *_PEERS),
    "hard": ("comb", *_PEERS),
    "public": ("comb", *_PEERS),
    "scale": ("comb", "comb to 1%", *_PEERS),
    "singly": ("comb singly", "greedy"),
}
#: The paper itself gives up on F1 and F2 beyond these.
_DIRECT = ("exp1", "exp2", "exp3", "exp4")


@dataclass(frozen=True)
class Settings:
    public: Path | None
    cpsat_python: Path | None
    time_limit: float | None
    rows: list[str] | None

    def wants(self, row: str) -> bool:
        return not self.rows or row in self.rows


def run(section: str, settings: Settings) -> Iterator[tuple[str, Document]]:
    """Yield each row of a section as it is measured."""
    if section in _REPLAYS:
        yield from _replay(section, settings)
        return
    with tempfile.TemporaryDirectory() as scratch:
        for case in _cases(section, settings, Path(scratch)):
            if not settings.wants(case.name):
                continue
            limit = settings.time_limit or _LONGER.get(case.name, LIMITS[section])
            runs = _runs(section, Contenders(case, limit, settings.cpsat_python))
            row: Document = {"limit": limit, "known": case.known}
            # A consolidation can move every instance, so it decides the whole cost.
            if section != "consolidate" and (paid := Ledger(case.problem).cost):
                row["paid"] = paid
            yield case.name, row | runs


def _runs(section: str, contenders: Contenders) -> Document:
    if section == "consolidate":
        return consolidation.scattered(contenders.case, contenders.limit)
    return {
        name: _CONTENDERS[name](contenders)
        for name in _FIELD[section]
        if name not in ("f1", "f2") or contenders.case.name in _DIRECT
    }


def _cases(section: str, settings: Settings, scratch: Path) -> Iterator[cases.Case]:
    if section == "public":
        assert settings.public is not None
        return cases.folder(settings.public, scratch)
    sources = {
        "paper": cases.paper,
        "hard": cases.hard,
        "scale": cases.scale,
        "singly": cases.singly,
        "consolidate": cases.scatter,
    }
    return sources[section](scratch)


def _replay(section: str, settings: Settings) -> Iterator[tuple[str, Document]]:
    # Importing Nova takes seconds, and no other section needs it.
    from benchmarks.schedulers import SCHEDULERS

    clouds = {"generated": traces.cloud(None)}
    if settings.public:
        clouds["EC2"] = traces.cloud(settings.public)
    for flavors, problem in clouds.items():
        if not settings.wants(flavors):
            continue
        if section == "passes":
            yield flavors, consolidation.passes(problem, SCHEDULERS["comb"])
        else:
            yield (
                flavors,
                {n: replay.measure(problem, s) for n, s in SCHEDULERS.items()},
            )
