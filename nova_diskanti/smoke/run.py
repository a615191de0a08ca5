"""The smoke test's steps, in order, each printed as it ends."""

import contextlib
import functools
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nova_diskanti.cloud.api import Api, NotFound
from nova_diskanti.collector import rest
from nova_diskanti.exception import DiskantiError
from nova_diskanti.files.text import counted, printable
from nova_diskanti.smoke import preflight
from nova_diskanti.smoke.server import Server

#: A root and two data disks, where the hosts have the drives for them.
_DRIVES = 3


@dataclass(frozen=True)
class Options:
    cloud: str | None
    image: str
    flavor: str | None
    network: str | None
    moves: Sequence[str]
    timeout: float


class _Stopped(Exception):
    """A step failed and has said why."""


class SmokeTest:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._name = f"diskanti-smoke-{uuid.uuid4().hex[:12]}"
        self._passed = True

    def run(self) -> bool:
        """Stop at the first failure. Clean up after that, or any exception."""
        with contextlib.suppress(_Stopped), contextlib.ExitStack() as cleanup:
            self._run(cleanup)
        print("\nPassed." if self._passed else "\nFailed.")
        return self._passed

    def _run(self, cleanup: contextlib.ExitStack) -> None:
        self._step("cloud", self._preflight)

        # Each undo is registered first: a request can succeed and its reply be lost.
        if not self._options.flavor:
            cleanup.callback(self._undo, "flavor", self._delete_flavor)
            self._step("flavor", self._create_flavor)
        server = Server(self._api, self._name, self._options.timeout)
        cleanup.callback(self._undo, "server", server.delete)

        image, flavor = self._image["id"], self._flavor.flavorid
        check_claims = functools.partial(server.check_claims, self._layout)
        self._step("boot", lambda: server.boot(image, flavor, self._network))
        self._step("drives", check_claims)
        for kind in self._options.moves:
            if self._hosts < 2:
                _say("skip", f"{kind} move", "no second host has enough drives")
                continue
            self._step(f"{kind} move", functools.partial(server.move, kind))
            self._step("drives", check_claims)

    def _preflight(self) -> str:
        options = self._options
        self._api = api = Api(options.cloud)
        source = rest.Rest(api)
        hosts = preflight.free_drives(source)
        counts = [len(host) for host in hosts if len(host) > 1]
        if not counts:
            raise preflight.CheckFailed(
                "no host that is up and enabled has two drives with free space"
            )
        self._image = preflight.find(api, "image", "image", options.image)
        self._network: str | None = None
        if options.network:
            found = preflight.find(api, "network", "network", options.network)
            self._network = found["id"]
        if options.flavor:
            self._flavor = preflight.find_flavor(source, options.flavor)
        else:
            drives = min(_DRIVES, *counts[:2])
            self._body = preflight.smallest_flavor(self._name, self._image, drives)
            self._flavor = rest.flavor(self._body)
        self._layout = preflight.layout(self._flavor)
        needs = self._layout.needs
        self._hosts = preflight.host_count(hosts, self._layout)
        words = f"{counted(self._hosts, 'host')} with {len(needs)} or more drives"
        kinds = any(disk.drive_class or disk.dedicated for disk in needs)
        return words + " of the kinds that the flavor needs" * kinds

    def _create_flavor(self) -> str:
        flavor = dict(self._body)
        specs = {"extra_specs": flavor.pop("extra_specs")}
        self._api.request("compute", "POST", "/flavors", {"flavor": flavor})
        path = f"/flavors/{self._name}/os-extra_specs"
        self._api.request("compute", "POST", path, specs)
        return f"{self._name} spreads disks of {sorted(self._layout.sizes)} GB"

    def _delete_flavor(self) -> str:
        with contextlib.suppress(NotFound):
            self._api.request("compute", "DELETE", f"/flavors/{self._name}")
        return "the flavor is gone"

    def _step(self, label: str, action: Callable[[], str]) -> None:
        try:
            _say("ok", label, action())
        except DiskantiError as error:
            self._fail(label, str(error))
            raise _Stopped from None

    def _undo(self, kind: str, action: Callable[[], str]) -> None:
        left = f"{kind} {self._name} may be left"
        try:
            _say("ok", "clean up", action())
        except DiskantiError as error:
            self._fail("clean up", f"{error}; {left}")
        except KeyboardInterrupt:
            self._fail("clean up", f"interrupted; {left}")
            raise

    def _fail(self, label: str, cause: str) -> None:
        self._passed = False
        _say("FAIL", label, cause)


def _say(result: str, label: str, detail: str) -> None:
    print(f"{result:<4}  {label:<9}  {printable(detail)}", flush=True)
