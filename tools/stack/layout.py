"""Where everything is: on the host, inside a node, and on the cloud's network."""

from pathlib import Path

SOURCE = Path(__file__).resolve().parent
CHECKOUT = SOURCE.parents[1]

# Kept from one cloud to the next.
VENV = CHECKOUT / ".tox" / "stack"

# All that a running cloud writes. It goes when the cloud does.
STATE = CHECKOUT / ".stack"
LOGS = STATE / "logs"

# Nodes see the venv here, as their users may be unable to enter the checkout.
NODE_VENV = "/run/stack/venv"
NODE_PYTHON = f"{NODE_VENV}/bin/python"
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"

CONTROLLER = "controller"

# A range reserved for documentation. No node has a route to any other.
ADDRESSES = {
    CONTROLLER: "192.0.2.10",
    "compute1": "192.0.2.11",
    "compute2": "192.0.2.12",
}

# GiB. The names differ by host, so that no move can rely on equal paths.
DRIVES = {
    "compute1": {"a": 6, "b": 8, "c": 10, "d": 12},
    "compute2": {"e": 7, "f": 9, "g": 11, "h": 14},
}

# No secret: only root can enter the network on which it is valid.
PASSWORD = "diskanti"
REGION = "RegionOne"
IMAGE = "guest"


def url(port: int, path: str = "") -> str:
    return f"http://{ADDRESSES[CONTROLLER]}:{port}{path}"


AUTH_URL = url(5000, "/v3")
