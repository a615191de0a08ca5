"""The demo's tables."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import prettytable

from nova_diskanti.demo.scenario import GB, Scenario, Server


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    table = prettytable.PrettyTable(header, align="l")
    table.add_rows([list(row) for row in rows])
    return str(table.get_string())


def _sizes(sizes: Sequence[int]) -> str:
    runs = [(size, len(list(run))) for size, run in itertools.groupby(sizes)]
    return " + ".join(f"{n} x {size}" if n > 1 else str(size) for size, n in runs)


def hardware(scenario: Scenario) -> str:
    return _table(
        ["Host type", "Hosts", "vCPUs", "RAM (GB)", "Drives (GB)", "Cost each"],
        (
            [
                kind.name,
                kind.count,
                kind.hardware.vcpus,
                kind.hardware.ram_mb // GB,
                _sizes(kind.hardware.drives_gb),
                kind.cost,
            ]
            for kind in scenario.host_types
        ),
    )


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
    return _table(
        ["Server", "Host", "Drive: GB claimed"],
        (
            [server.name, server.host or "not built", _claims(server)]
            for server in sorted(servers, key=_order)
        ),
    )


def comparison(scenario: Scenario, runs: Mapping[str, Sequence[Server]]) -> str:
    """Tabulate each run's cost and servers built, as building fewer costs less."""
    return _costs(["Scheduler", "Servers built"], scenario, runs)


def saving(
    scenario: Scenario, before: Sequence[Server], after: Sequence[Server]
) -> str:
    layouts = {"before": before, "after": after}
    return _costs(["Consolidation", "Servers running"], scenario, layouts)


def _costs(
    titles: Sequence[str], scenario: Scenario, layouts: Mapping[str, Sequence[Server]]
) -> str:
    rows = []
    for label, servers in layouts.items():
        hosts = [server.host for server in servers if server.host]
        cost = sum(scenario.costs[host] for host in set(hosts))
        rows.append([label, f"{len(hosts)} of {len(servers)}", len(set(hosts)), cost])
    return _table([*titles, "Hosts used", "Cost"], rows)


def moves(before: Iterable[Server], after: Iterable[Server]) -> str:
    was = {server.name: server.host for server in before}
    return _table(
        ["Server", "From", "To", "Drive: GB claimed"],
        (
            [server.name, was[server.name], server.host, _claims(server)]
            for server in sorted(after, key=_order)
            if server.host != was[server.name]
        ),
    )
