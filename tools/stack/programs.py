"""How each service is started, and how to tell that it is ready."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from tools.stack import layout

NOVA_CONF = ("--config-file=/etc/nova/nova.conf", "--config-file=/etc/nova/node.conf")


@dataclass(frozen=True)
class Program:
    """It is ready once its log says `ready`, or else once `probe` prints anything."""

    argv: tuple[str, ...]
    ready: str = ""
    probe: tuple[str, ...] = ()
    user: str = "root"
    env: Mapping[str, str] = field(default_factory=dict)


def script(name: str, *arguments: str) -> tuple[str, ...]:
    """A command of the venv. Its own first line names the host's path to Python."""
    return (layout.NODE_PYTHON, f"{layout.NODE_VENV}/bin/{name}", *arguments)


def nova_script(name: str, *arguments: str) -> tuple[str, ...]:
    return script(name, *NOVA_CONF, *arguments)


def _nova(name: str) -> Program:
    # Logged once the RPC server listens, which is after a compute's first report.
    return Program(nova_script(name), "Join ServiceGroup membership", user="nova")


def _api(application: str, *ports: int, user: str = "root", **env: str) -> Program:
    binds = (f"--bind={layout.ADDRESSES[layout.CONTROLLER]}:{port}" for port in ports)
    argv = script("gunicorn", "--config=/etc/gunicorn.conf.py", *binds, application)
    return Program(argv, "Application loaded", user=user, env=env)


PROGRAMS = {
    "mariadb": Program(
        ("mariadbd", "--defaults-file=/etc/mysql/my.cnf"), "ready for connections"
    ),
    "rabbitmq": Program(
        ("/usr/lib/rabbitmq/bin/rabbitmq-server",), "Server startup complete"
    ),
    "keystone": _api("keystone.wsgi.api:application", 5000),
    "glance": _api("glance.wsgi.api:application", 9292),
    "placement": _api("placement.wsgi.api:application", 8778),
    "stubs": _api("stubs:application", 8776, 9696, PYTHONPATH="/etc/stubs"),
    "nova-api": _api(
        "nova.wsgi.osapi_compute:application",
        8774,
        user="nova",
        OS_NOVA_CONFIG_FILES=(
            f"{layout.NODE_VENV}/etc/nova/api-paste.ini;nova.conf;node.conf"
        ),
    ),
    "nova-conductor": _nova("nova-conductor"),
    "nova-scheduler": _nova("nova-diskanti-scheduler"),
    "nova-consolidator": Program(
        nova_script("nova-diskanti-consolidator"), "Consolidator started", user="nova"
    ),
    "nova-compute": _nova("nova-compute"),
    "fleet": Program(
        (layout.NODE_PYTHON, "/etc/fleet/fleet.py", *NOVA_CONF),
        "The fleet is up",
        user="nova",
    ),
    "libvirtd": Program(("libvirtd", "--listen"), probe=("virsh", "--quiet", "uri")),
    "virtlogd": Program(("virtlogd",), probe=("ls", "/run/libvirt/virtlogd-sock")),
    "sshd": Program(("/usr/sbin/sshd", "-D", "-e"), "Server listening"),
}
