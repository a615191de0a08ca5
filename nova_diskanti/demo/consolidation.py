"""Deleting some of the demo's servers, and consolidating the rest in one pass."""

import tempfile
from collections.abc import Callable, Collection
from pathlib import Path

from nova_diskanti.consolidator.compute import Compute
from nova_diskanti.consolidator.passes import Goal, run_pass
from nova_diskanti.demo.cloud import EmbeddedCloud


def configure(cloud: EmbeddedCloud, folder: Path) -> None:
    """Keep records and locks in ``folder``, and poll often: fake moves are fast."""
    options = {
        "record_dir": str(folder / "passes"),
        "coordination_url": (folder / "locks").as_uri(),
        "poll_interval": 0.1,
    }
    cloud.configure({"diskanti_consolidator": options})


def delete(cloud: EmbeddedCloud, names: Collection[str]) -> None:
    """Delete the servers of these names, and wait until they are gone."""
    for server in cloud.settle():
        if server["name"] in names:
            cloud.api.delete_server(server["id"])
    cloud.settle()


def run(cloud: EmbeddedCloud, say: Callable[[str], None]) -> bool:
    """Run a pass as ``consolidate --apply`` does, and say whether all went well."""
    with tempfile.TemporaryDirectory() as folder:
        configure(cloud, Path(folder))
        record = run_pass(Compute(cloud.admin), Goal(apply=True), say=say)
    return not (record.failed or record.ended)
