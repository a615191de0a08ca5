"""nova-diskanti-scheduler beside nova-scheduler, over RPC, on one seeded cloud.

It needs a MariaDB or MySQL server on which it may create databases, and a RabbitMQ
virtual host that nothing else uses. doc/scale.rst has the method.
"""

import argparse
import os
import random
import re
import signal
import statistics
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import prettytable

from benchmarks import service_cloud, service_seed
from benchmarks.service_client import Client, Request
from benchmarks.service_cloud import Cloud, Scheduler
from benchmarks.service_seed import FLAVORS

_STOCK = Scheduler("stock", "nova-scheduler", service_cloud.cores())
_ONE = Scheduler("diskanti", "nova-diskanti-scheduler", 1)
_TWO = Scheduler("diskanti-x2", "nova-diskanti-scheduler", 2)
_BURST = 200


class Sample(NamedTuple):
    """One timing. Stock Nova has no batches, and does not log its conflicts."""

    instances: int
    seconds: float
    batches: int
    conflicts: int


class Bench:
    """Each timing starts from the same allocations."""

    def __init__(self, cloud: Cloud, client: Client) -> None:
        self._cloud = cloud
        self._client = client

    def time(self, scheduler: Scheduler, requests: Sequence[Request]) -> Sample:
        logged = len(self._cloud.log(scheduler.name))
        seconds = self._client.send(scheduler.name, requests)
        wanted = sum(len(instances) for _, instances in requests)
        if (claimed := self._cloud.take_claims()) != wanted:
            raise RuntimeError(f"{scheduler.name} claimed {claimed} of {wanted}")
        log = self._cloud.log(scheduler.name)[logged:]
        conflicts = [int(n) for n in re.findall(r"Batch: .* conflicts=(\d+)", log)]
        return Sample(wanted, seconds, len(conflicts), sum(conflicts))

    def compare(
        self, work: str, rounds: Sequence[Mapping[Scheduler, Sequence[Request]]]
    ) -> Iterator[list[object]]:
        """Alternate the schedulers, so that other load affects them equally."""
        samples = [{s: self.time(s, asked[s]) for s in asked} for asked in rounds]
        rates = {}
        for scheduler in rounds[0]:
            own = [each[scheduler] for each in samples]
            seconds = [sample.seconds for sample in own]
            median = statistics.median(seconds)
            rates[scheduler] = own[0].instances / median
            batches = sum(sample.batches for sample in own)
            conflicts = sum(sample.conflicts for sample in own)
            yield [
                work,
                scheduler.name,
                own[0].instances,
                f"{median:.3f} ({min(seconds):.3f} to {max(seconds):.3f})",
                f"{rates[scheduler]:.2f}",
                f"{rates[scheduler] / rates[_STOCK]:.2f}",
                f"{conflicts} in {batches}" if batches else "",
            ]


def _measure(options: argparse.Namespace) -> Iterator[list[object]]:
    loaded = not options.lone_only
    schedulers = [_STOCK, _ONE, _TWO] if loaded else [_STOCK, _ONE]
    with service_cloud.running(
        options.database, options.transport, options.hosts, schedulers
    ) as cloud:
        client = Client(cloud)
        bench = Bench(cloud, client)
        for scheduler in schedulers:
            client.await_start(scheduler.name)
        client.report_instances(service_seed.host_names(options.hosts))
        rng = random.Random(0)
        mixed = [client.request(rng.choice(FLAVORS)) for _ in range(_BURST)]
        for scheduler in schedulers:
            bench.time(scheduler, mixed[: scheduler.workers])

        if loaded:
            multiple = [client.request(FLAVORS[3], 100)]
            both = dict.fromkeys([_STOCK, _ONE], multiple)
            yield from bench.compare("One request for 100", [both] * options.rounds)
            burst = {_STOCK: mixed[: options.stock_burst], _ONE: mixed, _TWO: mixed}
            yield from bench.compare("Mixed burst", [burst])
        else:
            # Lone requests are planned with a forecast, which needs a history.
            for start in range(0, 60, 20):
                bench.time(_ONE, mixed[start : start + 20])
        lone = [{_STOCK: [one], _ONE: [one]} for one in mixed[: options.lone]]
        yield from bench.compare("Lone request", lone)
        empty = statistics.median(client.ping(_STOCK.name) for _ in range(11))
        yield ["Empty call", _STOCK.name, 0, f"{empty:.3f}", "", "", ""]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, example in (
        ("database", "mysql+pymysql://USER:PASSWORD@HOST"),
        ("transport", "rabbit://USER:PASSWORD@HOST/VHOST"),
    ):
        variable = f"DISKANTI_BENCH_{name.upper()}"
        given = os.environ.get(variable)
        text = f"{example}; or set {variable}"
        parser.add_argument(f"--{name}", default=given, required=not given, help=text)
    for name, default, text in (
        ("hosts", 1000, "hosts of 8 drives"),
        ("rounds", 3, "timings of the request for 100 instances"),
        ("lone", 9, "timings of a lone request"),
        ("stock-burst", 40, "how many of the burst's requests stock Nova gets"),
    ):
        text += " (default: %(default)s)"
        parser.add_argument(f"--{name}", type=int, default=default, help=text)
    parser.add_argument("--lone-only", action="store_true", help="for a small cloud")
    options = parser.parse_args(arguments)

    # The services are in sessions of their own, so a signal to us does not end them.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    table = prettytable.PrettyTable(align="l")
    table.field_names = [
        "Work",
        "Scheduler",
        "Instances",
        "Median seconds (range)",
        "Instances/s",
        "Times stock",
        "Conflicts in batches",
    ]
    for row in _measure(options):
        print(*row, sep="; ", file=sys.stderr)
        table.add_row(row)
    print(f"{options.hosts} hosts, {service_cloud.cores()} cores\n{table}")


if __name__ == "__main__":
    main()
