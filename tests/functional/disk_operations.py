"""Each operation that touches disks, as a row of the fault matrix."""

import contextlib
from dataclasses import dataclass

from nova_diskanti.demo.cloud import IMAGE

from .compute_steps import begin_live_move, boot, only
from .disk_faults import FAULTS, FULL, KILL, SOURCE_GONE, TARGET_GONE

ONE_HOST = (SOURCE_GONE, FULL, KILL)
NO_SOURCE = (TARGET_GONE, FULL, KILL)


@dataclass
class Operation:
    """A server of ``flavor`` on host ``a`` goes through ``before``, then ``action``.

    ``erases`` says that the owner has asked for new disks.
    """

    action: str
    body: dict | None = None
    before: tuple = ()
    flavor: str = "db"
    target: str = "b"
    faults: tuple = FAULTS
    images: tuple = ("qcow2", "ssh")
    erases: bool = False

    @contextlib.contextmanager
    def prepared(self, cloud):
        """Give the server, and the names of the disks that hold its data."""
        server, names = boot(cloud, self.flavor)
        resizes = "resize" in (self.action, *(action for action, _ in self.before))
        with only(cloud, self.target) if resizes else contextlib.nullcontext():
            for action, body in self.before:
                cloud.act(server, action, body)
            yield server, names

    def begin(self, cloud, server):
        cloud.api.post_server_action(server["id"], {self.action: self.body})
        return server

    def fault_ends(self, cloud):
        """What else is mended with the fault."""


class Boot(Operation):
    @contextlib.contextmanager
    def prepared(self, cloud):
        yield None, []

    def begin(self, cloud, server):
        return {"id": cloud.create(self.flavor, host=self.target)}


class LiveMigration(Operation):
    def begin(self, cloud, server):
        begin_live_move(cloud, server, self.target)
        return server


class Evacuation(Operation):
    def begin(self, cloud, server):
        cloud.set_service("a", forced_down=True)
        return super().begin(cloud, server)

    def fault_ends(self, cloud):
        cloud.hosts["a"].restart()
        cloud.set_service("a", forced_down=False)


@dataclass
class Conversion(Operation):
    ways: tuple = ()

    @contextlib.contextmanager
    def prepared(self, cloud):
        server, names = boot(cloud, self.flavor)
        try:
            for way in self.ways:
                cloud.configure({"diskanti": {"move_disks_on_start": way}})
                if way != self.ways[-1]:
                    cloud.act(server, self.action, self.body)
            yield server, names
        finally:
            cloud.configure({"diskanti": {"move_disks_on_start": "never"}})
            cloud.hosts["a"].tick()


def _finished(name, move, **fields):
    """A move, its confirm and its revert."""
    return {
        name: Operation(*move, **fields),
        f"confirm {name}": Operation("confirmResize", before=(move,), **fields),
        f"revert {name}": Operation("revertResize", before=(move,), **fields),
    }


_MIGRATE, _HARD = ("migrate", {"host": "b"}), ("reboot", {"type": "HARD"})
_HERE = {"target": "a", "faults": ONE_HOST}

OPERATIONS = {
    "boot": Boot("create", faults=NO_SOURCE, erases=True),
    **_finished("cold migration", _MIGRATE),
    **_finished("resize on one host", ("resize", {"flavorRef": "big"}), target="a"),
    "resize that adds disks": Operation(
        "resize", {"flavorRef": "two"}, flavor="bare", faults=NO_SOURCE
    ),
    "cold migration of flat disks on one drive": Operation(
        *_MIGRATE, flavor="plain", faults=ONE_HOST, images=("flat", "rsync")
    ),
    "live migration": LiveMigration("os-migrateLive"),
    "rebuild": Operation("rebuild", {"imageRef": IMAGE}, erases=True, **_HERE),
    "evacuate": Evacuation("evacuate", {"host": "b"}, faults=NO_SOURCE, erases=True),
    "soft reboot": Operation("reboot", {"type": "SOFT"}, **_HERE),
    "rescue": Operation("rescue", {}, **_HERE),
    "unrescue": Operation("unrescue", before=(("rescue", {}),), **_HERE),
    "shelve": Operation("shelve", **_HERE),
    "unshelve": Operation(
        "unshelve", {"host": "b"}, (("shelve", None),), faults=NO_SOURCE, erases=True
    ),
    "convert off drives": Conversion(
        *_HARD, flavor="plain", ways=("off-drives",), **_HERE
    ),
    "convert onto drives": Conversion(
        *_HARD, target="a", faults=NO_SOURCE, ways=("off-drives", "onto-drives")
    ),
}
