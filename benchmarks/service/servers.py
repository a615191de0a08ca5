"""MariaDB, RabbitMQ and Redis, on loopback, with their data in a temporary folder."""

import contextlib
import getpass
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.service.processes import BenchmarkError, Process, free_ports

_PACKAGES = {
    "mariadb-install-db": "mariadb-server",
    "mariadbd": "mariadb-server",
    "rabbitmq-server": "rabbitmq-server",
    "epmd": "erlang-base",
    "redis-server": "redis-server",
}


@dataclass
class Servers:
    """Their URLs and processes."""

    logs: Path
    folder: Path
    database: str = ""
    transport: str = ""
    coordination: str = ""
    processes: list[Process] = field(default_factory=list)


@contextlib.contextmanager
def running(logs: Path | None) -> Iterator[Servers]:
    for program in _PACKAGES:
        _find(program)
    with contextlib.ExitStack() as stack:
        temporary = tempfile.TemporaryDirectory(prefix="diskanti-bench-")
        folder = Path(stack.enter_context(temporary))
        servers = Servers(logs or folder, folder)
        servers.logs.mkdir(parents=True, exist_ok=True)
        servers.database = _mariadb(servers, stack)
        servers.transport = _rabbitmq(servers, stack)
        servers.coordination = _redis(servers, stack)
        yield servers


def _find(program: str) -> str:
    # Debian's rabbitmq-server in /usr/sbin is a wrapper that changes the user.
    folders = ["/usr/lib/rabbitmq/bin", *os.get_exec_path(), "/usr/sbin"]
    if path := shutil.which(program, path=os.pathsep.join(folders)):
        return path
    raise BenchmarkError(
        f"{program} is missing: install the Debian package {_PACKAGES[program]}"
    )


def _start(
    servers: Servers,
    stack: contextlib.ExitStack,
    command: list[str],
    port: int,
    settings: dict[str, str] | None = None,
) -> None:
    program, *arguments = command
    log = servers.logs / f"{program}.log"
    process = stack.enter_context(Process([_find(program), *arguments], log, settings))
    servers.processes.append(process)
    process.wait_for_port(port)


def _mariadb(servers: Servers, stack: contextlib.ExitStack) -> str:
    (port,) = free_ports(1)
    common = [
        "--no-defaults",
        f"--datadir={servers.folder / 'mariadb'}",
        f"--user={getpass.getuser()}",
    ]
    install = [_find("mariadb-install-db"), *common, "--skip-test-db"]
    install.append("--auth-root-authentication-method=normal")
    done = subprocess.run(install, capture_output=True, text=True)
    if done.returncode:
        raise BenchmarkError(f"mariadb-install-db failed:\n{done.stdout}{done.stderr}")
    command = [
        "mariadbd",
        *common,
        "--bind-address=127.0.0.1",
        f"--port={port}",
        f"--socket={servers.folder / 'mariadb.sock'}",
        "--innodb-buffer-pool-size=1G",
        "--max-connections=1000",
    ]
    _start(servers, stack, command, port)
    return f"mysql+pymysql://root@127.0.0.1:{port}"


def _rabbitmq(servers: Servers, stack: contextlib.ExitStack) -> str:
    port, epmd, distribution = free_ports(3)
    home = servers.folder / "rabbitmq"
    home.mkdir()
    (home / "rabbitmq.conf").write_text(f"listeners.tcp.1 = 127.0.0.1:{port}\n")
    (home / "plugins").write_text("[].\n")
    (home / "env.conf").touch()
    # Erlang would start epmd as a daemon, which would outlive the run.
    _start(servers, stack, ["epmd", "-address", "127.0.0.1", "-port", str(epmd)], epmd)
    settings = {
        "HOME": str(home),
        "ERL_AFLAGS": "-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
        "ERL_CRASH_DUMP": str(home / "erl_crash.dump"),
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(epmd),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(home / "advanced.config"),
        "RABBITMQ_CONFIG_FILE": str(home / "rabbitmq.conf"),
        "RABBITMQ_CONF_ENV_FILE": str(home / "env.conf"),
        "RABBITMQ_DIST_PORT": str(distribution),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(home / "plugins"),
        "RABBITMQ_LOGS": "-",
        "RABBITMQ_LOG_BASE": str(home),
        "RABBITMQ_MNESIA_BASE": str(home / "data"),
        "RABBITMQ_NODENAME": "bench@localhost",
    }
    _start(servers, stack, ["rabbitmq-server"], port, settings)
    return f"rabbit://guest:guest@127.0.0.1:{port}/"


def _redis(servers: Servers, stack: contextlib.ExitStack) -> str:
    (port,) = free_ports(1)
    command = ["redis-server", "--bind", "127.0.0.1", "--port", str(port)]
    _start(servers, stack, [*command, "--save", "", "--dir", str(servers.folder)], port)
    return f"redis://127.0.0.1:{port}"
