"""A machine of the cloud: one set of namespaces, held open by its first process.

The kernel ends every process of a PID namespace with the first one, and frees
its mounts, loop devices and links. So nothing needs to be undone piece by piece.
"""

import os
import select
import shlex
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

from tools.stack import layout
from tools.stack.errors import StackError
from tools.stack.service import Service

_NAMESPACES = ("--ipc", "--mount", "--net", "--pid", "--uts")
_ENVIRONMENT = {"PATH": layout.SYSTEM_PATH, "LANG": "C.UTF-8"}


class Node:
    def __init__(self, name: str) -> None:
        self.name = name
        self.address = layout.ADDRESSES[name]
        self._folder = layout.STATE / name

    def boot(self) -> None:
        self._folder.mkdir()
        script = (layout.SOURCE / "boot.sh", self.name, self._folder, layout.VENV)
        said = subprocess.run(
            ["unshare", *_NAMESPACES, "setsid", "--fork", "bash", *script],
            env=_ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ).stdout
        if not self.up or not self.path("/run/stack/ready").exists():
            raise StackError(f"Cannot make the namespaces of {self.name}:\n{said}")

    def halt(self) -> None:
        """End every process of the node, and wait until they are gone."""
        pid = self._find_init()
        if pid is None:
            return
        handle = os.pidfd_open(pid)
        try:
            signal.pidfd_send_signal(handle, signal.SIGKILL)
            if not select.select([handle], [], [], 60)[0]:
                raise StackError(f"{self.name} (PID {pid}) survived SIGKILL for 60 s.")
        finally:
            os.close(handle)

    @property
    def up(self) -> bool:
        return self._find_init() is not None

    @property
    def pid(self) -> int:
        """The PID on the host of the node's first process."""
        pid = self._find_init()
        if pid is None:
            raise StackError(f"{self.name} is not up: run `make stack`.")
        return pid

    def path(self, path: str | Path) -> Path:
        """Where the host sees a file of the node.

        An absolute link followed from there leads to the host's files, not the
        node's: read the link, and ask again.
        """
        return Path(f"/proc/{self.pid}/root", os.fspath(path).lstrip("/"))

    def command(
        self, *argv: str, user: str = "root", env: Mapping[str, str] | None = None
    ) -> list[str]:
        """The host's command that runs `argv` in the node, with no other variables."""
        enter = ["nsenter", "--target", str(self.pid), *_NAMESPACES]
        become = ["setpriv", "--reuid", user, "--regid", user, "--init-groups"]
        variables = [f"{k}={v}" for k, v in {**_ENVIRONMENT, **(env or {})}.items()]
        return [*enter, *become, "--reset-env", "env", *variables, *argv]

    def run(
        self,
        *argv: str,
        user: str = "root",
        check: bool = True,
        input: str | None = None,
    ) -> str:
        """Run a command in the node, and return its output."""
        done = subprocess.run(
            self.command(*argv, user=user),
            input=input or "",
            capture_output=True,
            text=True,
            timeout=300,
        )
        if check and done.returncode:
            raise StackError(
                f"{self.name}: `{shlex.join(argv)}` ended with {done.returncode}:\n"
                f"{done.stdout}{done.stderr}"
            )
        return done.stdout

    def outside_attempts(self) -> int:
        """How often the kernel refused an IPv4 address beyond the cloud's network."""
        names, values = Path(f"/proc/{self.pid}/net/snmp").read_text().splitlines()[:2]
        return int(values.split()[names.split().index("OutNoRoutes")])

    def service(self, name: str) -> Service:
        """A service of the catalog. ``NAME@ANYTHING`` is one more copy of it."""
        return Service(self, name)

    def _find_init(self) -> int | None:
        """Return the first process's PID; its start time rules out a reused PID."""
        try:
            pid, started = (self._folder / "init").read_text().split()
            stat = Path("/proc", pid, "stat").read_text().rpartition(")")[2].split()
        except (FileNotFoundError, ProcessLookupError, ValueError):
            return None
        return int(pid) if stat[0] != "Z" and stat[19] == started else None
