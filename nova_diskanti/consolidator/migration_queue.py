"""A plan's remaining moves: which may start, and whether the rest still fit."""

import dataclasses
from collections import Counter
from collections.abc import Mapping

from nova_diskanti.exception import InvalidPlan
from nova_diskanti.model import Ledger, Move, Problem


class MigrationQueue:
    def __init__(self, problem: Problem, moves: tuple[Move, ...]) -> None:
        self._problem = problem
        self._flavors = {i.name: problem.flavors[i.flavor] for i in problem.instances}
        self._done: list[Move] = []
        #: The moves that have not ended, in the plan's order.
        self.left = list(moves)
        self.running: list[Move] = []

    def ready(self, most: int, per_host: int) -> Move | None:
        """Return the first move that may start now.

        It may overtake an earlier one, unless that moves the same instance, or
        leaves its target and so frees capacity or a place in a server group.
        """
        if len(self.running) >= most:
            return None
        busy = Counter(host for m in self.running for host in (m.source, m.target))
        vacating: set[str] = set()
        moving: set[str] = set()
        for move in self.left:
            if (
                move not in self.running
                and move.target not in vacating
                and move.instance not in moving
                and max(busy[move.source], busy[move.target]) < per_host
            ):
                return move
            vacating.add(move.source)
            moving.add(move.instance)
        return None

    def drop(self, move: Move) -> None:
        self.left.remove(move)
        if move in self.running:
            self.running.remove(move)

    def finish(self, move: Move, gb_by_drive: Mapping[int, int]) -> bool:
        """Record a move with the GB it took by drive; say if the rest still fits.

        A host that reports no drives has no drive allocations.
        """
        self.drop(move)
        sizes = self._flavors[move.instance].disks_gb
        if not gb_by_drive or gb_by_drive == dict(zip(move.disks, sizes, strict=True)):
            self._done.append(move)
            return True
        if sorted(gb_by_drive.values()) != sorted(sizes):
            return False
        free = sorted(gb_by_drive, key=gb_by_drive.__getitem__)
        order = sorted(range(len(sizes)), key=sizes.__getitem__)
        disks = tuple(drive for _, drive in sorted(zip(order, free, strict=True)))
        self._done.append(dataclasses.replace(move, disks=disks))
        return self._fits()

    def _fits(self) -> bool:
        ledger = Ledger(self._problem)
        placed = {instance.name: instance for instance in self._problem.instances}
        try:
            for move in self._done + self.left:
                placed[move.instance] = ledger.move(placed[move.instance], move)
        except InvalidPlan:
            return False
        return True
