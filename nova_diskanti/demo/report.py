"""The demo's tables."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import prettytable

from nova_diskanti.demo.scenario import GB, Scenario, Server

#: Where the servers are after each run, by its label.
Runs = Mapping[str, Sequence[Server]]


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    table = prettytable.PrettyTable(header, align="l")
    table.add_rows([list(row) for row in rows])
    return str(table.get_string())


def _sizes(sizes: Sequence[int]) -> str:
    runs = [(size, len(list(run))) for size, run in itertools.groupby(sizes)]
    return " + ".join(f"{n} x {size}" if n > 1 else str(size) for size, n in runs)


def hardware(scenario: Scenario) -> str:
    header = ["Host type", "Hosts", "vCPUs", "RAM (GB)", "Drives (GB)", "Cost each"]
    rows = []
    for kind in scenario.host_types:
        each = kind.hardware
        capacity = each.vcpus, each.ram_mb // GB, _sizes(each.drives_gb)
        rows.append([kind.name, kind.count, *capacity, kind.cost])
    return _table(header, rows)


def burst(scenario: Scenario) -> str:
    return _table(
        ["Flavor", "Servers", "vCPUs", "RAM (GB)", "Disks (GB), on separate drives"],
        (
            [s.name, s.count, s.vcpus, s.ram_mb // GB, _sizes(s.disks_gb)]
            for s in scenario.server_types
        ),
    )


def _order(server: Server) -> tuple[str, str, int]:
    flavor, _, number = server.name.rpartition("-")
    return server.host or "~", flavor, int(number)


def _claims(server: Server) -> str:
    return "  ".join(f"#{n}: {gb}" for n, gb in server.gb_by_drive.items())


def placements(servers: Iterable[Server]) -> str:
    ordered = sorted(servers, key=_order)
    rows = ([s.name, s.host or "not built", _claims(s)] for s in ordered)
    return _table(["Server", "Host", "Drive: GB claimed"], rows)


def comparison(scenario: Scenario, runs: Runs) -> str:
    """Tabulate each run's cost and servers built, as building fewer costs less."""
    return _costs(["Scheduler", "Servers built"], scenario, runs)


def saving(scenario: Scenario, runs: Runs) -> str:
    return _costs(["Consolidation", "Servers running"], scenario, runs)


def _costs(titles: Sequence[str], scenario: Scenario, runs: Runs) -> str:
    rows = []
    for label, servers in runs.items():
        hosts = [server.host for server in servers if server.host]
        cost = sum(scenario.costs[host] for host in set(hosts))
        rows.append([label, f"{len(hosts)} of {len(servers)}", len(set(hosts)), cost])
    return _table([*titles, "Hosts used", "Cost"], rows)


def moves(before: Iterable[Server], after: Iterable[Server]) -> str:
    was = {server.name: server.host for server in before}
    moved = [s for s in sorted(after, key=_order) if s.host != was[s.name]]
    rows = ([s.name, was[s.name], s.host, _claims(s)] for s in moved)
    return _table(["Server", "From", "To", "Drive: GB claimed"], rows)
