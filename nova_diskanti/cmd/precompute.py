"""List each host class's configurations, and keep them for later plans."""

import argparse
import tempfile

from nova_diskanti import files
from nova_diskanti.cmd import options
from nova_diskanti.cmd.watch import Watch
from nova_diskanti.exception import DiskantiError
from nova_diskanti.files.text import columns, some

INCOMPLETE = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_problem(parser)
    options.add_time_limit(parser, 600)
    options.add_cache_dir(parser)


def run(args: argparse.Namespace) -> int:
    problem = files.read_problem(args.problem)
    # A plan can do without its cache. This command has no other purpose.
    try:
        args.cache_dir.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=args.cache_dir).close()
    except OSError as error:
        raise DiskantiError(
            f"cannot write to {args.cache_dir}: {error.strerror}; "
            "choose another --cache-dir"
        ) from None

    from nova_diskanti import engine

    stop = engine.Stop(options.time_left(args))
    classes = Watch("listing configurations", stop.cancel).run(
        lambda: engine.precompute(problem, engine.Catalog(args.cache_dir), stop)
    )
    cut_short = stop.expired
    missing = "not listed" if cut_short else "too many to list"
    rows = [
        (some(hosts), f"{len(hosts):,}", missing if count is None else f"{count:,}")
        for hosts, count in classes
    ]
    print(columns(("HOSTS", "COUNT", "CONFIGURATIONS"), rows))
    print(f"\n{'Stopped early. ' if cut_short else ''}Cached in {args.cache_dir}")
    return INCOMPLETE if cut_short else 0
