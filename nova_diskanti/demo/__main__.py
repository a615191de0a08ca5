"""Boot one burst with stock Nova's scheduler and with ours, then consolidate."""

import functools
import sys

from nova_diskanti.demo import consolidation, report, scenario
from nova_diskanti.demo.cloud import EmbeddedCloud

_METHOD = """\
Cost is the sum over the hosts that hold a server; the prices are examples.
Stock Nova got the same drives, as one isolated request group for each disk, with
Placement tuned for that. It has no notion of host cost, and its result varies
with the order in which requests arrive. nova-diskanti was set to wait for the
whole burst and plan it as one batch."""

_say = functools.partial(print, flush=True)


def main(chosen: scenario.Scenario = scenario.MIXED) -> int:
    """Run the demo. It fails if we leave a server unbuilt, or a move fails."""
    _say("Real Nova and Placement in one process, on SQLite, with fake hypervisors.")
    _say(f"\n{report.hardware(chosen)}\n\n{report.burst(chosen)}\n")

    runs = {}
    booting = f"Booting {len(chosen.arrivals())} servers at once on a new cloud with"
    for peer in (scenario.STOCK_DEFAULT, scenario.STOCK_PACKING):
        _say(f"{booting} {peer.label} ...")
        with scenario.booted(chosen, peer) as cloud:
            runs[peer.label] = scenario.servers(cloud)

    ours = scenario.diskanti(chosen)
    _say(f"{booting} {ours.label} ...")
    with scenario.booted(chosen, ours) as cloud:
        built = runs[ours.label] = scenario.servers(cloud)
        _say(f"\nAs read back from Placement:\n{report.placements(built)}")
        _say(f"\n{report.comparison(chosen, runs)}\n\n{_METHOD}")
        consolidated = _consolidate(chosen, cloud)
    return 0 if consolidated and all(server.host for server in built) else 1


def _consolidate(chosen: scenario.Scenario, cloud: EmbeddedCloud) -> bool:
    _say(f"\nDeleting {', '.join(chosen.departures)}, and consolidating the rest ...")
    consolidation.delete(cloud, chosen.departures)
    before = scenario.servers(cloud)
    went_well = consolidation.run(cloud, _say)
    after = scenario.servers(cloud)
    moves = report.moves(before, after)
    saving = report.saving(chosen, {"before": before, "after": after})
    _say(f"\nLive migrated, as read back from Placement:\n{moves}\n\n{saving}")
    return went_well


if __name__ == "__main__":
    sys.exit(main())
