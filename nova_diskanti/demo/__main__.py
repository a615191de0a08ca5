"""Boot one burst with our scheduler and with stock Nova's, and compare the cost."""

import functools
import sys

from nova_diskanti.demo import report, scenario

_METHOD = """\
Cost is the sum over the hosts that hold a server; the prices are examples.
Stock Nova got the same drives, as one isolated request group for each disk, with
Placement tuned for that. It has no notion of host cost, and its result varies
with the order in which requests arrive. nova-diskanti was set to wait for the
whole burst and plan it as one batch."""


def main(chosen: scenario.Scenario = scenario.MIXED) -> int:
    """Run the demo. It fails if our scheduler leaves a server unbuilt."""
    say = functools.partial(print, flush=True)
    say("Real Nova and Placement in one process, on SQLite, with fake hypervisors.")
    say(f"\n{report.hardware(chosen)}\n\n{report.burst(chosen)}\n")

    ours = scenario.diskanti(chosen)
    say(f"Booting {len(chosen.arrivals())} servers at once with {ours.label} ...")
    runs = {ours.label: scenario.run(chosen, ours)}
    say(f"\nAs read back from Placement:\n{report.placements(runs[ours.label])}\n")

    for peer in (scenario.STOCK_DEFAULT, scenario.STOCK_PACKING):
        say(f"Booting the same burst on a new cloud with {peer.label} ...")
        runs[peer.label] = scenario.run(chosen, peer)
    say(f"\n{report.comparison(chosen, runs)}\n\n{_METHOD}")
    return 0 if all(server.host for server in runs[ours.label]) else 1


if __name__ == "__main__":
    sys.exit(main())
