"""The schedulers of the replay. Each places one instance on a cloud as it stands."""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable

import nova.conf
from nova.scheduler import host_manager, weights
from nova.scheduler.weights import cpu, disk, num_instances, ram

from benchmarks.ffd import fit
from benchmarks.replay import Cloud, Scheduler
from benchmarks.traces import Arrival
from nova_diskanti import engine
from nova_diskanti.model import Instance, Ledger, Request


class Diskanti:
    """The calls that the service makes for a batch of one."""

    def __init__(self) -> None:
        self._history, self._lookahead = engine.History(), engine.Lookahead()

    def place(self, cloud: Cloud, arrival: Arrival) -> Instance | None:
        problem = dataclasses.replace(
            cloud.problem, requests=(Request(arrival.flavor),)
        )
        plan = self._lookahead.solve(problem, self._history, engine.Stop(2, patience=1))
        self._history.note(problem.flavors[arrival.flavor])
        if plan.unplaced:
            return None
        (placement,) = plan.placements
        return Instance(arrival.name, arrival.flavor, placement.host, placement.disks)


class Nova:
    """Nova's own weighers, choosing among the hosts on which the disks can spread.

    Its other weighers would give every host of the replay the same weight.
    """

    def __init__(self, **multipliers: float) -> None:
        # Nova's options are global, so only the newest of these schedulers works.
        for weigher in ("ram", "cpu", "disk", "num_instances"):
            option = f"{weigher}_weight_multiplier"
            nova.conf.CONF.clear_override(option, "filter_scheduler")
            if weigher in multipliers:
                value = multipliers[weigher]
                nova.conf.CONF.set_override(option, value, "filter_scheduler")
        self._handler = weights.HostWeightHandler()
        self._weighers = [
            ram.RAMWeigher(),
            cpu.CPUWeigher(),
            disk.DiskWeigher(),
            num_instances.NumInstancesWeigher(),
        ]

    def place(self, cloud: Cloud, arrival: Arrival) -> Instance | None:
        fitting = {
            host: instance
            for host in cloud.ledger.problem.hosts
            if (
                instance := fit(
                    cloud.ledger, arrival.name, (arrival.flavor, None), host
                )
            )
        }
        held = Counter(instance.host for instance in cloud.running.values())
        states = [_state(cloud.ledger, host, held[host]) for host in fitting]
        weighed = self._handler.get_weighed_objects(self._weighers, states, None)
        return fitting[weighed[0].obj.host] if weighed else None


def _state(ledger: Ledger, name: str, instances: int) -> host_manager.HostState:
    state, free = host_manager.HostState(name, name, None), ledger.free[name]
    state.vcpus_total, state.cpu_allocation_ratio = ledger.problem.hosts[name].vcpus, 1
    state.vcpus_used = state.vcpus_total - free["vcpus"]
    state.free_ram_mb = free["ram_mb"]
    state.free_disk_mb = 1024 * sum(ledger.drives[name])
    state.num_instances = instances
    return state


SCHEDULERS: dict[str, Callable[[], Scheduler]] = {
    "comb": Diskanti,
    "Nova, default": Nova,
    "Nova, least free": functools.partial(Nova, ram=-1, cpu=-1, disk=-1),
    "Nova, most instances": functools.partial(
        Nova, ram=-1, cpu=-1, disk=-1, num_instances=10
    ),
}
