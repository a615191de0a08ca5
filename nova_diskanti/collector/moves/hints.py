"""The rules in request specs that Nova's filters do not keep for a move.

A filter reads the hints of the server that moves, never of one that names it. And
Nova drops a forced host from every move.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Mapping
from typing import NamedTuple

from nova import context as nova_context
from nova import exception, objects
from oslo_db import exception as db_exception
from oslo_log import log as logging

LOG = logging.getLogger(__name__)

SAME_HOST = "a same_host hint ties it to another server on its host"


class Hints(NamedTuple):
    different_host: frozenset[str] = frozenset()
    same_host: frozenset[str] = frozenset()
    #: The host and node that an administrator forced, as in ``ZONE:HOST:NODE``.
    forced: frozenset[str] = frozenset()


#: Gives what read() does. A pass caches that, as hints do not change.
Read = Callable[[str], Hints]


class MutualHints:
    """The hints among some servers, each binding both servers."""

    def __init__(self, hints_of: Read, servers: Iterable[str]) -> None:
        self._apart: dict[str, set[str]] = defaultdict(set)
        self._together: dict[str, set[str]] = defaultdict(set)
        for server in servers:
            hints = hints_of(server)
            for others, named in (
                (self._apart, hints.different_host),
                (self._together, hints.same_host),
            ):
                for other in named - {server}:
                    others[server].add(other)
                    others[other].add(server)

    def apart_from(self, server: str) -> set[str]:
        return self._apart.get(server, set())

    def has_same_host(self, server: str, *neighbours: Container[str]) -> bool:
        """Say whether a same_host hint joins a server to one of ``neighbours``."""
        others = self._together.get(server, ())
        return any(other in some for other in others for some in neighbours)


def pairs(apart: Mapping[str, Collection[str]]) -> frozenset[tuple[str, str]]:
    """Return the pairs of the mapping's keys that must not share a host."""
    return frozenset(
        (min(one, other), max(one, other))
        for one, others in apart.items()
        for other in others
        if other in apart
    )


def read(consumer: str) -> Hints:
    context = nova_context.get_admin_context()
    try:
        spec = objects.RequestSpec.get_by_instance_uuid(context, consumer)
    except exception.RequestSpecNotFound:
        return Hints()  # A migration, or a server that is gone.
    except db_exception.DBError:
        raise
    except Exception:
        LOG.exception(
            "Ignoring the server's hints, as its request spec cannot be read.",
            instance_uuid=consumer,
        )
        return Hints()
    hints = ("scheduler_hints" in spec and spec.scheduler_hints) or {}
    fields = [field for field in ("force_hosts", "force_nodes") if field in spec]
    return Hints(
        frozenset(hints.get("different_host", ())),
        frozenset(hints.get("same_host", ())),
        frozenset(name.casefold() for f in fields for name in getattr(spec, f) or ()),
    )
