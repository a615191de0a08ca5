"""Turn empty nodes into OpenStack. Runs in the venv, on the cloud's network.

Starting is bound by CPU, mostly Python's imports, so every step begins as soon
as what it needs is there.
"""

import os
import shutil
import subprocess
import sys
import uuid
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from string import Template

from tools.stack import layout
from tools.stack.cloud import Cloud, together
from tools.stack.compute import Compute
from tools.stack.errors import StackError
from tools.stack.node import Node
from tools.stack.programs import nova_script, script

_DATABASES = ("keystone", "glance", "placement", "nova_api", "nova_cell0", "nova")
_DATABASE_URL = "mysql+pymysql://root@127.0.0.1"
_ENDPOINTS = {
    "compute": ("nova", layout.url(8774, "/v2.1")),
    "image": ("glance", layout.url(9292)),
    "placement": ("placement", layout.url(8778)),
    "network": ("neutron", layout.url(9696)),
    "block-storage": ("cinder", layout.url(8776, "/v3")),
}
_SSH_KEY = layout.STATE / "ssh-key"


def deploy(cloud: Cloud, image: Path, names: Sequence[str]) -> None:
    """Set up the controller, and the compute nodes with these names."""
    controller, computes = cloud.controller, [cloud.computes[name] for name in names]
    subprocess.run(
        ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", _SSH_KEY], check=True
    )
    _configure(controller, "controller")
    together(
        partial(_start, controller, "rabbitmq", "stubs"),
        partial(_start_databases_and_apis, cloud),
        *(partial(_prepare_compute, compute) for compute in computes),
    )
    together(
        partial(_start, controller, "nova-api", "nova-scheduler"),
        partial(_start_computes, controller, computes),
        partial(_upload, cloud, image),
    )


def _configure(node: Node, role: str) -> None:
    """Fill in the templates for every node and for this role, into the node's /etc."""
    values = {
        "name": node.name,
        "address": node.address,
        "host_uuid": uuid.uuid4(),
        "controller": layout.ADDRESSES[layout.CONTROLLER],
        "hosts": "\n".join(f"{ip} {name}" for name, ip in layout.ADDRESSES.items()),
        "auth_url": layout.AUTH_URL,
        "database": _DATABASE_URL,
        "password": layout.PASSWORD,
        "region": layout.REGION,
        "venv": layout.NODE_VENV,
        "ssh_key": _SSH_KEY.with_suffix(".pub").read_text().strip(),
    }
    templates = layout.SOURCE / "etc"
    account = Template((templates / "account.conf").read_text().strip())
    values["account"] = account.substitute(values)
    for folder in (templates / "all", templates / role):
        for source in folder.rglob("*"):
            if source.is_dir() or "__pycache__" in source.parts:
                continue
            target = node.path("/etc") / source.relative_to(folder)
            target.parent.mkdir(parents=True, exist_ok=True)
            target.unlink(missing_ok=True)  # A link would lead to the host's file.
            text = Template(source.read_text()).substitute(values)
            target.write_text(text)
            target.chmod(0o755 if text.startswith("#!") else 0o644)


def _start(node: Node, *names: str) -> None:
    together(*(node.service(name).start for name in names))


def _prepare_compute(compute: Compute) -> None:
    _configure(compute, "compute")
    # One key serves as every host's and as Nova's.
    shutil.copy(_SSH_KEY, compute.path("/etc/ssh/host_key"))
    compute.run("install", "-m600", "-onova", "/etc/ssh/host_key", "/etc/ssh/nova_key")
    for name, size_gb in layout.DRIVES[compute.name].items():
        compute.add_drive(name, size_gb)
    _start(compute, "virtlogd", "sshd", "libvirtd")


def _start_databases_and_apis(cloud: Cloud) -> None:
    controller = cloud.controller
    controller.run(
        "mariadb-install-db", "--defaults-file=/etc/mysql/my.cnf", "--skip-test-db"
    )
    _start(controller, "mariadb")
    controller.run(
        "mariadb", input="".join(f"CREATE DATABASE {name};" for name in _DATABASES)
    )
    together(
        partial(_start_keystone, cloud),
        partial(_start_glance, controller),
        partial(_start, controller, "placement"),
        partial(_create_cells, controller),
    )


def _start_keystone(cloud: Cloud) -> None:
    manage = partial(cloud.controller.run, *script("keystone-manage"))
    manage("db_sync")
    manage("fernet_setup", "--keystone-user=root", "--keystone-group=root")
    manage(
        "bootstrap",
        f"--bootstrap-password={layout.PASSWORD}",
        f"--bootstrap-region-id={layout.REGION}",
        f"--bootstrap-public-url={layout.AUTH_URL}",
        f"--bootstrap-internal-url={layout.AUTH_URL}",
    )
    _start(cloud.controller, "keystone")

    identity = cloud.connect().identity
    project = identity.create_project(name="service", domain_id="default")
    user = identity.create_user(
        name="service", password=layout.PASSWORD, domain_id="default"
    )
    for role in ("admin", "service"):
        identity.assign_project_role_to_user(project, user, identity.find_role(role))
    for kind, (name, url) in _ENDPOINTS.items():
        service = identity.create_service(name=name, type=kind)
        identity.create_endpoint(
            service_id=service.id, interface="public", url=url, region_id=layout.REGION
        )


def _start_glance(controller: Node) -> None:
    controller.run(*script("glance-manage", "db", "sync"))
    _start(controller, "glance")


def _create_cells(controller: Node) -> None:
    manage = partial(controller.run, *nova_script("nova-manage"))
    manage("api_db", "sync")
    manage("cell_v2", "map_cell0")
    manage("cell_v2", "create_cell", "--name=cell1")
    manage("db", "sync")


def _start_computes(controller: Node, computes: Sequence[Compute]) -> None:
    _start(controller, "nova-conductor")
    if computes:
        together(*(partial(_start, compute, "nova-compute") for compute in computes))
        controller.run(*nova_script("nova-manage", "cell_v2", "discover_hosts"))


def _upload(cloud: Cloud, image: Path) -> None:
    cloud.connect().image.create_image(
        layout.IMAGE,
        filename=str(image),
        disk_format="qcow2",
        container_format="bare",
        visibility="public",
    )


if __name__ == "__main__":
    try:
        deploy(Cloud.attach(), Path(sys.argv[1]), sys.argv[2:])
    except StackError as error:
        print(error, file=sys.stderr, flush=True)
        os._exit(1)  # Without waiting for the other steps' threads.
