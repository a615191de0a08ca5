"""Many nova-compute services in one process, on fake hypervisors with drives.

Two shortcuts make a build several times cheaper than on a real host. The services
use the database themselves, not through the conductor. And they report to
Placement only at their start, where Nova would read every claim at each build.
"""

from nova import monkey_patch

monkey_patch.patch(backend="threading")

# ruff: noqa: E402
import gc
import runpy
import sys
import threading
from importlib import resources
from typing import Any

from nova import config, context, objects, service
from nova.compute import rpcapi
from nova.objects import host_mapping
from nova.virt import driver
from oslo_log import log as logging

#: How many hosts of each type: vCPUs, MB of RAM, and the GB of each drive.
TYPES = (
    (8, (64, 262144, (1000, 1000, 1000))),
    (12, (96, 393216, (1500, 1500, 2000, 2000))),
)


def main() -> None:
    # Every service shares this heap, which the collector would keep walking.
    gc.set_threshold(50_000)
    config.parse_args(sys.argv)
    logging.setup(config.CONF, "nova")
    config.CONF.set_override("compute_driver", "fake.FakeDriver")
    objects.register_all()
    # By path, as importing the demo's package loads Nova's test suite.
    path = resources.files("nova_diskanti") / "demo" / "hypervisor.py"
    demo = runpy.run_path(str(path))

    hosts = [demo["Hardware"](*sizes) for count, sizes in TYPES for _ in range(count)]
    for index, hardware in enumerate(hosts):

        def load(virtapi: Any, _name: Any = None, hardware: Any = hardware) -> Any:
            return demo["FakeHypervisor"](virtapi, hardware)

        driver.load_compute_driver = load
        server = service.Service.create(
            f"fake{index:02}", "nova-compute", rpcapi.RPC_TOPIC, periodic_enable=False
        )
        server.start()
        server.manager.rt._update_to_placement = lambda *_: None
    host_mapping.discover_hosts(context.get_admin_context())
    print("The fleet is up.", flush=True)
    threading.Event().wait()


if __name__ == "__main__":
    main()
