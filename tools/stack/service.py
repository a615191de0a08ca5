"""Start, stop and kill one service of a node, from any process of the host."""

import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol

from tools.stack import layout
from tools.stack.errors import StackError
from tools.stack.programs import PROGRAMS

Options = Mapping[str, Mapping[str, object]]

_GRACE_SECONDS = 5
_TIMEOUT_SECONDS = 180


class Machine(Protocol):
    """What a service needs of the node that it runs on."""

    name: str

    def path(self, path: str) -> Path: ...
    def command(self, *argv: str, user: str, env: Mapping[str, str]) -> list[str]: ...
    def run(self, *argv: str, check: bool) -> str: ...


class Service:
    """Its state is all in files, so a test can manage one that `make` started."""

    def __init__(self, node: Machine, name: str) -> None:
        self.node = node
        self.name = name
        self.log = layout.LOGS / f"{node.name}.{name}.log"
        self._pid_file = f"/run/stack/pids/{name}"
        self._log_start = 0
        try:
            self._program = PROGRAMS[name.partition("@")[0]]
        except KeyError:
            known = ", ".join(PROGRAMS)
            raise StackError(f"No service {name}. There are: {known}.") from None

    def __str__(self) -> str:
        return f"{self.name} on {self.node.name}"

    @property
    def pid(self) -> int | None:
        """The main process's PID in the node, also its group's ID, while it runs."""
        try:
            pid = int(self.node.path(self._pid_file).read_text())
        except (FileNotFoundError, ValueError):
            return None
        return pid if self.node.path(f"/proc/{pid}").exists() else None

    @property
    def running(self) -> bool:
        return self.pid is not None

    def start(self, options: Options | None = None, wait: bool = True) -> None:
        """Start it, with oslo.config `options` by section for this run only."""
        if self.running:
            raise StackError(f"{self} is already running.")
        program = self._program
        # The shell leads a new session, prints its PID, and becomes the service.
        detach = ("setsid", "--fork", "sh", "-c", 'echo $$; exec "$@" >&2', "sh")
        env = {**program.env, **_as_environment(options or {})}
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            pid = subprocess.check_output(
                self.node.command(*detach, *program.argv, user=program.user, env=env),
                stdin=subprocess.DEVNULL,
                stderr=log,
            )
        self.node.path(self._pid_file).write_bytes(pid)
        if wait:
            self.wait()

    def wait(self) -> None:
        """Wait until the process that this object started is ready."""
        self._require(self._serves, "start")

    def stop(self, grace: float = _GRACE_SECONDS) -> None:
        """Ask it to end, and kill what is left after a while, as systemd would."""
        if pid := self.pid:
            self._signal("TERM", pid)
            _comes_true(lambda: not self.running, grace)
            self._kill_group(pid)

    def kill(self) -> None:
        """End it and its children at once, as a crash would."""
        if pid := self.pid:
            self._kill_group(pid)

    def restart(self, options: Options | None = None, wait: bool = True) -> None:
        self.stop()
        self.start(options, wait)

    def _kill_group(self, pid: int) -> None:
        self._signal("KILL", -pid)
        self._require(lambda: not self.running, "die")

    def _signal(self, name: str, target: int) -> None:
        self.node.run("bash", "-c", f"kill -{name} -- {target}", check=False)

    def _serves(self) -> bool:
        if not self.running:
            raise StackError(f"{self} exited before it was ready:\n{self._tail()}")
        if self._program.probe:
            return bool(self.node.run(*self._program.probe, check=False).strip())
        return self._program.ready in self._output()

    def _require(self, condition: Callable[[], bool], verb: str) -> None:
        if not _comes_true(condition, _TIMEOUT_SECONDS):
            raise StackError(f"{self} did not {verb} in time:\n{self._tail()}")

    def _output(self) -> str:
        with self.log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def _tail(self) -> str:
        return "\n".join(self._output().splitlines()[-40:])


def _comes_true(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


def _as_environment(options: Options) -> dict[str, str]:
    """oslo.config prefers these variables to its files, and they end with the run."""
    return {
        f"OS_{section}__{name}".upper(): (
            ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        )
        for section, values in options.items()
        for name, value in values.items()
    }
