"""The cloud as a test sees it."""

import os
import shutil
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any, Self

from tools.stack import layout
from tools.stack.compute import Compute
from tools.stack.errors import StackError
from tools.stack.node import Node
from tools.stack.service import Options, Service


def together(*steps: Callable[[], object]) -> None:
    """Run the steps at the same time, and raise the first one's failure."""
    pool = ThreadPoolExecutor(len(steps))
    try:
        for future in as_completed([pool.submit(step) for step in steps]):
            future.result()
    finally:
        # After a failure or Ctrl-C, the others end when their node does.
        pool.shutdown(wait=False)


class Cloud:
    def __init__(self) -> None:
        self.controller = Node(layout.CONTROLLER)
        self.computes = {name: Compute(name) for name in layout.DRIVES}
        self.nodes = [self.controller, *self.computes.values()]
        self.credentials = {
            "OS_AUTH_URL": layout.AUTH_URL,
            "OS_USERNAME": "admin",
            "OS_PASSWORD": layout.PASSWORD,
            "OS_PROJECT_NAME": "admin",
            "OS_USER_DOMAIN_ID": "default",
            "OS_PROJECT_DOMAIN_ID": "default",
            "OS_REGION_NAME": layout.REGION,
        }

    @classmethod
    def attach(cls) -> Self:
        """The cloud that is up, for a process on its network.

        From any other network its addresses would be somebody else's.
        """
        cloud = cls()
        network = f"/proc/{cloud.controller.pid}/ns/net"
        if not os.path.samefile(network, "/proc/self/ns/net"):
            raise StackError("Not on the cloud's network: use `tools/stack/ctl run`.")
        return cloud

    def connect(self) -> Any:
        """An openstacksdk connection, as the administrator."""
        import openstack  # Only the venv has it.

        account: dict[str, Any] = {
            name.removeprefix("OS_").lower(): value
            for name, value in self.credentials.items()
        }
        return openstack.connect(load_yaml_config=False, load_envvars=False, **account)

    def restart(self, *services: Service, options: Options | None = None) -> None:
        together(*(partial(service.restart, options) for service in services))

    def client_command(self, *argv: str) -> list[str]:
        """The command that runs a program of the host on the cloud's network."""
        # Another cloud's settings, or a proxy, would send the client elsewhere.
        unset = [
            f"--unset={name}"
            for name in os.environ
            if name.startswith("OS_") or name.lower().endswith("_proxy")
        ]
        path = f"{layout.VENV}/bin:{os.environ['PATH']}"
        variables = [f"{k}={v}" for k, v in {**self.credentials, "PATH": path}.items()]
        enter = ["nsenter", "--target", str(self.controller.pid), "--net"]
        return ["env", *unset, *variables, *enter, *argv]

    def boot(self) -> None:
        """Make the nodes, on a bridge that lives in the controller."""
        layout.STATE.mkdir(mode=0o700)
        layout.LOGS.mkdir()
        for node in self.nodes:
            node.boot()

        hub = partial(self.controller.run, "ip", "link")
        hub("add", "eth0", "type", "bridge")
        for name, compute in self.computes.items():
            # This uses the host's PIDs, so not from inside a node.
            pair = f"{name} netns {self.controller.pid} type veth"
            peer = f"peer name eth0 netns {compute.pid}"
            subprocess.run(
                ["ip", "link", "add", *pair.split(), *peer.split()], check=True
            )
            hub("set", name, "master", "eth0", "up")
        for node in self.nodes:
            node.run("ip", "address", "add", f"{node.address}/24", "dev", "eth0")
            node.run("ip", "link", "set", "eth0", "up")

    def destroy(self) -> None:
        for node in self.nodes:
            node.halt()
        if layout.STATE.exists():
            shutil.rmtree(layout.STATE)
