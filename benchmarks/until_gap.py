"""Print a plan as ``nova-diskanti plan`` does, but stop at a proven gap of 1%.

The gap is on the total cost, which includes the hosts already in use.

A search that proves no optimum takes its whole limit at any size, so the
command's own time says nothing of how the engine scales.
"""

import sys

from nova_diskanti import engine, files

GAP = 0.01


def main(path: str, seconds: str) -> None:
    stop = engine.Stop(float(seconds))

    def watch(progress: engine.Progress) -> None:
        if progress.cost <= (1 + GAP) * progress.bound:
            stop.cancel()

    problem = files.read_problem(path)
    print(
        files.plan_json(engine.solve(problem, stop, solver="highs", on_progress=watch))
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
