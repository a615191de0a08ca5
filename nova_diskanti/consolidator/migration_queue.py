"""A plan's remaining moves: which may start, and whether the rest still fit."""

import dataclasses
from collections import Counter

from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model import Ledger, Move, Problem
from nova_diskanti.model.problem import Domain


class MigrationQueue:
    def __init__(self, problem: Problem, moves: tuple[Move, ...]) -> None:
        self._problem = problem
        self._instances = {one.name: one for one in problem.instances}
        self._done: list[Move] = []
        #: The moves that have not ended, in the plan's order.
        self.left = list(moves)
        self.running: list[Move] = []

    def ready(self, most: int, per_host: int) -> Move | None:
        """Return the first move that may start now.

        It may overtake an earlier one, unless that moves the same instance, or leaves
        its target and so frees capacity or a drive, or takes a member of its server
        group out of the target's rack or zone.
        """
        if len(self.running) >= most:
            return None
        busy = Counter(host for m in self.running for host in {m.source, m.target})
        vacating: set[str | tuple[str, Domain]] = set()
        moving: set[str] = set()
        for move in self.left:
            if (
                move not in self.running
                and vacating.isdisjoint(self._places(move, move.target))
                and move.instance not in moving
                and max(busy[move.source], busy[move.target]) < per_host
            ):
                return move
            vacating.update(self._places(move, move.source))
            moving.add(move.instance)
        return None

    def drop(self, move: Move) -> None:
        self.left.remove(move)
        if move in self.running:
            self.running.remove(move)

    def finish(self, move: Move, disks: tuple[int, ...]) -> bool:
        """Record a move with the drives that it took; say if the rest still fits."""
        self.drop(move)
        self._done.append(dataclasses.replace(move, disks=disks))
        needs = self._problem.flavors[self._instances[move.instance].flavor].disks
        if len(disks) != len(needs):
            return False
        planned = set(zip(move.disks, needs, strict=True))
        return planned == set(zip(disks, needs, strict=True)) or self._fits()

    def _places(self, move: Move, host: str) -> list[str | tuple[str, Domain]]:
        """Return the host, and the host, rack or zone in which a group counts it."""
        group = self._problem.groups.get(self._instances[move.instance].group or "")
        if group is None:
            return [host]
        return [host, (group.name, group.domain(self._problem.hosts[host]))]

    def _fits(self) -> bool:
        ledger = Ledger(self._problem)
        placed = dict(self._instances)
        try:
            for move in self._done + self.left:
                placed[move.instance] = ledger.move(placed[move.instance], move)
        except InvalidPlan:
            return False
        return True
