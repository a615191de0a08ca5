"""Drives for the new disks of several servers of one host."""

from collections import Counter

from nova_diskanti.cloud.disks import Bundle, DiskPolicy, Layout
from nova_diskanti.cloud.replacements import Condition, DiskState
from nova_diskanti.collector.records import Drive, Resources, Server, Tree
from nova_diskanti.recovery.free_drives import FreeDrives


def test_two_servers_are_not_promised_the_same_room():
    sizes = {"root": 500, "dead": 500, "spare": 100}
    held = Counter(root=1, dead=60)
    tree = Tree(
        Resources(gb_by_drive=Counter(sizes)),
        [Drive(name, name) for name in sizes],
        {uuid: Resources(gb_by_drive=held.copy()) for uuid in ("first", "second")},
        traits=dict.fromkeys(sizes, frozenset()),
    )
    bundles = Bundle(("disk",), 1), Bundle(("disk.eph0",), 60)
    layout = Layout(DiskPolicy.SPREAD, bundles)
    disks = {
        "disk": DiskState("file", "root", Condition.READABLE),
        "disk.eph0": DiskState("file", "dead", Condition.IO_ERROR),
    }
    free = FreeDrives(tree, ["root", "spare"])
    taken = [
        free.take(Server(uuid, "active", layout=layout), disks, ["disk.eph0"])
        for uuid in tree.allocations
    ]
    assert taken == [{"disk.eph0": "spare"}, None]
