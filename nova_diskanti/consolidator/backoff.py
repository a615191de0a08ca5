"""Servers and hosts whose moves have failed, and how plans avoid them.

Failures are kept as the names of traits that no provider has, like the migration
journal. Nova's migration records would not do: a move that the API refuses has none,
and one that the scheduler or a pre-check refuses has no target.
"""

import contextlib
import dataclasses
import enum
import uuid
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

import nova.conf
from oslo_utils import timeutils

from nova_diskanti.cloud.migration_journal import JournalEntry, digest
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.consolidator.reading import Reading
from nova_diskanti.consolidator.record import Wait
from nova_diskanti.files.text import counted
from nova_diskanti.model import Instance, Problem

CONF = nova.conf.CONF

PREFIX = "CUSTOM_DISKANTI_FAILED_"

#: In multiples of ``failure_backoff``: the longest wait, and the time without a
#: failure after which all are deleted.
_LONGEST, _FORGOTTEN = 8, 16
#: The failures on record for one server or host, at most.
_MOST_KEPT = 20
#: One server that fails says nothing of its hosts.
_SERVERS_TO_BLAME_A_HOST = 2


class Kind(enum.StrEnum):
    SERVER = "server"
    SOURCE = "source"
    TARGET = "target"


#: The failures in a row from which each kind waits. A target is chosen for many
#: servers, so it also gets the failures that a server or a source caused.
_WAITS_FROM = {Kind.SERVER: 1, Kind.SOURCE: 2, Kind.TARGET: 4}


@dataclass(frozen=True)
class _Failure:
    """A failed move, as it counts against one ``subject``.

    That is a server's UUID in hex or a host's digest. ``other`` is the target if the
    subject is the server, and otherwise the server.
    """

    kind: Kind
    subject: str
    other: str
    at: int

    @classmethod
    def parse(cls, trait: str) -> Self:
        kind, subject, other, at = trait.removeprefix(PREFIX).lower().split("_")
        return cls(Kind(kind), subject, other, int(at))

    @property
    def trait(self) -> str:
        return f"{PREFIX}{self.kind}_{self.subject}_{self.other}_{self.at}".upper()


class Backoff:
    """The failures on record. A host is named as its compute service is."""

    def __init__(self, placement: Placement) -> None:
        self._placement = placement
        self._first_wait = CONF.diskanti_consolidator.failure_backoff
        self._failures: dict[tuple[Kind, str], set[_Failure]] = defaultdict(set)
        self._expired: list[_Failure] = []
        for trait in placement.traits(PREFIX):
            with contextlib.suppress(ValueError):
                failure = _Failure.parse(trait)
                self._failures[failure.kind, failure.subject].add(failure)
        oldest = timeutils.utcnow_ts() - _FORGOTTEN * self._first_wait
        for failures in self._failures.values():
            latest = sorted(failures, key=lambda one: (one.at, one.other), reverse=True)
            expired = latest[_MOST_KEPT:] if latest[0].at > oldest else latest
            failures.difference_update(expired)
            self._expired += expired

    def delete_expired(self) -> None:
        while self._expired:
            self._placement.delete_trait(self._expired.pop().trait)

    def failed(self, entry: JournalEntry, source: str) -> None:
        server = _hex(entry.server)
        self._add(Kind.SERVER, server, entry.target)
        self._add(Kind.SOURCE, digest(source), server)
        self._add(Kind.TARGET, entry.target, server)

    def refused(self, server: str, target: str) -> None:
        """Count, against the server alone, a move that keeps failing its last check."""
        self._add(Kind.SERVER, _hex(server), digest(target))

    def succeeded(self, entry: JournalEntry, source: str) -> None:
        for key in (
            (Kind.SERVER, _hex(entry.server)),
            (Kind.SOURCE, digest(source)),
            (Kind.TARGET, entry.target),
        ):
            for failure in self._failures.pop(key, ()):
                self._placement.delete_trait(failure.trait)

    def waits(self, cloud: Reading) -> list[Wait]:
        """Return the servers and hosts that plans leave out, or try last."""
        if not self._failures:
            return []
        found = [self._wait(Kind.SERVER, name, _hex(name)) for name in cloud.servers]
        for kind in (Kind.SOURCE, Kind.TARGET):
            for name, node in cloud.nodes.items():
                found.append(self._wait(kind, name, digest(node.host)))
        return [wait for wait in found if wait]

    def problems(self, cloud: Reading, *, drain: bool) -> list[Problem]:
        """Return the problems to solve in turn, until one has moves.

        Each lets more of what has failed be tried than the one before. The last still
        leaves out what has to wait, unless this is a drain.
        """
        waits = self.waits(cloud)
        if not waits:
            return [cloud.problem]
        waiting = [] if drain else [wait for wait in waits if wait.until]
        targets = [wait for wait in waits if wait.kind == Kind.TARGET]
        all_but_targets = [wait for wait in waits if wait.kind != Kind.TARGET]
        problems: list[Problem] = []
        for left_out, elsewhere in (
            (waits, False),
            (waiting + all_but_targets, False),
            (waiting + targets, True),
            (waiting, True),
            (waiting, False),
        ):
            problem = _without(cloud.problem, left_out)
            if elsewhere:
                others = (self._elsewhere(one, cloud) for one in problem.instances)
                problem = dataclasses.replace(problem, instances=tuple(others))
            if problem in problems:
                problems.remove(problem)
            problems.append(problem)
        return problems

    def _add(self, kind: Kind, subject: str, other: str) -> None:
        if self._first_wait:
            failure = _Failure(kind, subject, other, int(timeutils.utcnow_ts()))
            self._placement.create_trait(failure.trait)
            self._failures[kind, subject].add(failure)

    def _wait(self, kind: Kind, name: str, subject: str) -> Wait | None:
        failures = self._failures.get((kind, subject), set())
        least = 1 if kind is Kind.SERVER else _SERVERS_TO_BLAME_A_HOST
        if len({failure.other for failure in failures}) < least:
            return None
        until = None
        if (more := len(failures) - _WAITS_FROM[kind]) >= 0:
            seconds = self._first_wait * min(2**more, _LONGEST)
            end = max(failure.at for failure in failures) + seconds
            if end > timeutils.utcnow_ts():
                until = datetime.fromtimestamp(end, UTC).isoformat(timespec="seconds")
        return Wait(kind, name, len(failures), until)

    def _elsewhere(self, instance: Instance, cloud: Reading) -> Instance:
        """Rule out the targets that an instance has failed to reach."""
        failures = self._failures.get((Kind.SERVER, _hex(instance.name)))
        if not (failures and instance.hosts):
            return instance
        tried = {failure.other for failure in failures}
        hosts = (h for h in instance.hosts if digest(cloud.nodes[h].host) not in tried)
        return dataclasses.replace(instance, hosts=frozenset(hosts))


def _without(problem: Problem, waits: list[Wait]) -> Problem:
    by_name = {(wait.kind, wait.name): wait for wait in waits}

    def pinned(instance: Instance) -> Instance:
        own = by_name.get((Kind.SERVER, instance.name))
        wait = own or by_name.get((Kind.SOURCE, instance.host))
        if not (wait and instance.movable):
            return instance
        whose = "of it" if own else "off its host"
        why = f"{counted(wait.failures, 'move')} {whose} failed, so {wait.outlook}"
        return dataclasses.replace(instance, movable=False, why=why)

    hosts = dict(problem.hosts)
    for name in (name for name in problem.hosts if (Kind.TARGET, name) in by_name):
        hosts[name] = dataclasses.replace(hosts[name], enabled=False)
    instances = tuple(map(pinned, problem.instances))
    return dataclasses.replace(problem, hosts=hosts, instances=instances)


def _hex(server: str) -> str:
    return uuid.UUID(server).hex
