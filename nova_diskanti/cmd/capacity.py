"""Say how many more of each flavor fit, and what runs out first."""

import argparse

from nova_diskanti import files
from nova_diskanti.cmd import options, snapshot
from nova_diskanti.exception import InvalidProblem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser, "the running cloud")
    snapshot.add_cloud_arguments(parser)
    options.add_format(parser)


def run(args: argparse.Namespace) -> int:
    notes: tuple[str, ...] = ()
    if args.problem is None:
        taken = snapshot.read(args)
        problem, notes = taken.problem, taken.notes
    elif args.os_cloud or args.config_file or args.drives or args.spread:
        raise InvalidProblem(
            "--os-cloud, --config-file, --drives and --spread are for a running "
            "cloud: give no file"
        )
    else:
        problem = files.read_problem(args.problem)

    from nova_diskanti.engine.capacity.flavors import capacity
    from nova_diskanti.files.capacity import capacity_json, capacity_table

    fits = capacity(problem)
    print(capacity_json(fits, notes) if args.format == "json" else capacity_table(fits))
    return 0
