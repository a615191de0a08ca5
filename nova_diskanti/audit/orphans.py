"""Files and folders on a host that no server uses."""

from collections.abc import Iterator

from nova_diskanti.audit.findings import Finding, Kind
from nova_diskanti.audit.reader import View
from nova_diskanti.cloud.layouts import Leftover

_UNOWNED = "No server uses this. Remove it, unless someone wants the data."
_NOT_CURRENT = (
    "This is not current: its server has another disk, as after a replacement or a "
    "failed move. It may be the only good copy of its data, and the audit deletes no "
    "file. Remove it once you have seen that the server has what it needs."
)


def check(view: View) -> Iterator[Finding]:
    servers = view.consumers.servers
    for host, layout in view.layouts.items():
        unowned = [
            Leftover(path, uuid)
            for uuid, path in layout.folders.items()
            if uuid not in servers or servers[uuid].host != host
        ]
        for one in (*layout.leftovers, *unowned):
            if view.is_idle(one.server):
                advice = _NOT_CURRENT if one.server in servers else _UNOWNED
                yield Finding(Kind.ORPHANED_FILE, one.path, advice, host, one.server)
