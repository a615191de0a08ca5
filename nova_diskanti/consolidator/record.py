"""What a pass did, for people and for programs."""

import dataclasses
import json
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from nova_diskanti.files.text import columns, counted, figure
from nova_diskanti.model import Stay

_STEM = "pass-%Y%m%dT%H%M%S.%fZ"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


@dataclass(frozen=True)
class DriveChange:
    """The drives between which one disk moves, by their mount points."""

    source: str
    target: str


@dataclass(frozen=True)
class RecordedMove:
    """One move, with a note on why it was skipped or failed.

    A move within one host has ``drives``, and ``gb`` is what is on those.
    """

    instance: str
    name: str
    source: str
    target: str
    gb: int
    note: str = ""
    drives: tuple[DriveChange, ...] = ()

    @property
    def ends(self) -> tuple[str, str]:
        """Where it is from and to, for people."""
        if not self.drives:
            return self.source, self.target
        old = ",".join(change.source for change in self.drives)
        new = ",".join(change.target for change in self.drives)
        return _plain(f"{self.source}:{old}"), _plain(f"{self.target}:{new}")

    def __str__(self) -> str:
        move = f"{_plain(self.name)} ({self.instance}) {' -> '.join(self.ends)}"
        return f"{move}: {_plain(self.note)}" if self.note else move


@dataclass(frozen=True)
class Wait:
    """A server, or a host as ``source`` or ``target``, whose last moves failed.

    ``until`` is None if it need not wait, and is only tried after all else.
    """

    kind: str
    name: str
    failures: int
    until: str | None

    @property
    def outlook(self) -> str:
        if self.until is None:
            return "it is tried after all other moves"
        return f"passes leave it out until {self.until[:19]} UTC"

    def __str__(self) -> str:
        failed = f"{counted(self.failures, 'move')} failed"
        return f"Backing off from {self.kind} {self.name}: {failed}, so {self.outlook}."


@dataclass
class Record:
    """``planned`` and ``cost_planned`` are those of the pass's first plan."""

    applied: bool
    started: str = field(default_factory=now)
    finished: str | None = None
    cost_before: float | None = None
    cost_planned: float | None = None
    cost_after: float | None = None
    plans: int = 0
    planned: list[RecordedMove] = field(default_factory=list)
    made: list[RecordedMove] = field(default_factory=list)
    skipped: list[RecordedMove] = field(default_factory=list)
    failed: list[RecordedMove] = field(default_factory=list)
    #: Moves that an interrupted pass left, and that ended during this one.
    recovered: list[RecordedMove] = field(default_factory=list)
    copied_gb: int = 0
    emptied: list[str] = field(default_factory=list)
    disabled: list[str] = field(default_factory=list)
    enabled: list[str] = field(default_factory=list)
    stays: list[Stay] = field(default_factory=list)
    #: Why the pass ended before its plan did.
    ended: str | None = None
    #: Moves whose end was not seen, as their cell or host did not answer.
    unfinished: list[RecordedMove] = field(default_factory=list)
    unread_cells: list[str] = field(default_factory=list)
    backoff: list[Wait] = field(default_factory=list)

    def summary(self) -> str:
        if self.cost_before is None or self.cost_planned is None:
            return f"No plan was made; {len(self.recovered)} moves recovered."
        before, planned = figure(self.cost_before), figure(self.cost_planned)
        if not self.applied:
            return (
                f"Report only: {counted(len(self.planned), 'move')} would copy "
                f"{sum(move.gb for move in self.planned):,} GB and take the cost "
                f"from {before} to {planned}."
            )
        after = "unknown" if self.cost_after is None else figure(self.cost_after)
        return (
            f"Cost {before} before, {after} after ({planned} planned). "
            f"{counted(len(self.made), 'move')} made, {len(self.skipped)} skipped, "
            f"{len(self.failed)} failed; {self.copied_gb:,} GB copied."
        )

    def text(self) -> str:
        kinds = ("recovered", "made", "skipped", "failed", "unfinished")
        rows = [
            (kind, _plain(e.name), e.instance, *e.ends, _plain(e.note))
            for kind in (kinds if self.applied else ("planned",))
            for e in getattr(self, kind)
        ]
        lines = [f"Pass from {self.started[:19]} to {(self.finished or '')[:19]} UTC"]
        if rows:
            heads = ("MOVE", "NAME", "SERVER", "FROM", "TO", "NOTE")
            lines += ["", columns(heads, rows), ""]
        lines += [f"{s.instance} stays on {s.host}: {s.reason}" for s in self.stays]
        lines += map(str, self.backoff)
        for label, hosts in (
            ("Emptied" if self.applied else "Would empty", self.emptied),
            ("Disabled", self.disabled),
            ("Enabled again", self.enabled),
            ("Left out cells that cannot be read", self.unread_cells),
        ):
            if hosts:
                lines.append(f"{label}: {', '.join(hosts)}.")
        if self.ended:
            lines.append(f"Ended early: {self.ended}.")
        return "\n".join([*lines, self.summary()])

    def json(self) -> str:
        return json.dumps(dataclasses.asdict(self), indent=2)

    def save(self, directory: Path, keep: int) -> None:
        """Write both forms, each whole or not at all, and drop the oldest records."""
        directory.mkdir(parents=True, exist_ok=True)
        stem = datetime.fromisoformat(self.started).strftime(_STEM)
        for suffix, content in (("txt", self.text()), ("json", self.json())):
            temporary = directory / f".{stem}"
            temporary.write_text(content + "\n", encoding="utf-8")
            temporary.replace(directory / f"{stem}.{suffix}")
            for old in sorted(directory.glob(f"pass-*Z.{suffix}"))[:-keep]:
                old.unlink(missing_ok=True)


def _plain(text: str) -> str:
    """Blank out control characters, as a tenant chooses the names of servers."""
    return "".join(c if c.isprintable() else " " for c in text)
