"""A fresh reading of the few nodes that a plan on the copy has chosen.

Nova's part is always read again. For Placement's, ``in_tree`` costs five times as much
as a provider's generation. So it is asked only if the root's generation or the list of
closed drives differs from the copy, or the query needs more than the root. It is asked
for every move too, as the drives' traits decide where disks can go, and for every disk
with a class or a dedicated drive: a change to a drive leaves the root's generation.

With the same generation, the root has the same traits and inventories, and nothing has
been claimed on it. A forced delete may have freed some of it, which makes no choice
wrong. A drive that has shrunk fails the claim.
"""

import copy
import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from concurrent import futures
from typing import Any, NamedTuple

from oslo_log import log as logging

from nova_diskanti.cloud import allocations, candidates, drives, lookups, outage
from nova_diskanti.cloud.api import Get, Json
from nova_diskanti.cloud.candidates import Answer
from nova_diskanti.collector import cells
from nova_diskanti.collector.cloud_copy import generations, matching, nodes
from nova_diskanti.collector.cloud_copy.table import Entry, Table
from nova_diskanti.collector.records import Node
from nova_diskanti.collector.scheduling.request import Request

LOG = logging.getLogger(__name__)

_CLOSED = f"/resource_providers?required=in:{','.join(sorted(drives.CLOSED_TRAITS))}"
_AGGREGATES = "/resource_providers/%s/aggregates"
_TREE = "/resource_providers?in_tree="
#: The first microversion that has ``required=in:``.
_ANY_TRAIT = "1.39"
#: Listing this many closed drives takes about as long as one ``in_tree`` query.
_CLOSED_PER_NODE = 100


class Checked(NamedTuple):
    """Answers by query and states by node, as from a reading of the whole cloud."""

    answers: dict[str, Answer]
    states: dict[str, Any]
    #: Returns those of some nodes whose root has had one write since this reading.
    written_once: Callable[[Collection[str]], set[str]]


class Check:
    """What it finds is put in the table too. ``wait`` limits each lookup."""

    def __init__(
        self, table: Table, host_manager: Any, placement: Any, wait: float | None
    ) -> None:
        self._table = table
        self._host_manager = host_manager
        self._placement = placement
        self._wait = wait
        self._begun: dict[str, futures.Future[Json]] = {}

    def begin(self, request: Request) -> None:
        """Send what read() will need of Placement, whichever host a request gets."""
        nodes = 1 + request.alternates
        paths = [_CLOSED] if self._lists_closed_drives(nodes) else []
        if generations.is_listing_quicker(nodes, len(self._table.entries)):
            paths.append(generations.LISTING)
        for path in paths:
            send = functools.partial(self._send, request.context, path)
            self._begun[path] = lookups.start(send)

    def read(self, wanted: Mapping[Request, Collection[str]]) -> Checked:
        """Read each request's nodes. Raises NoAnswer if Placement is slow."""
        queries = {key: q for r in wanted for key, q in r.queries.items()}
        keys_of: dict[str, set[str]] = defaultdict(set)
        for request, uuids in wanted.items():
            for uuid in uuids:
                keys_of[uuid].update(request.queries)
        entries = {uuid: self._table[uuid] for uuid in keys_of}
        context = next(iter(wanted)).context
        loading = lookups.start(functools.partial(self._nodes, entries))

        get = functools.partial(self._get, context)
        reading = lookups.start(functools.partial(self._generations, get, entries))

        # A host that gets its first drives keeps its generation.
        paths = [_TREE + u for u in entries if not entries[u].free.drive_count]
        by_drives = {
            key
            for request in wanted
            if request.is_move or request.layout.selects_drives
            for key in request.queries
        }
        named = {key for key in queries if matching.names_aggregates(queries[key])}
        paths += [_AGGREGATES % u for u in entries if named & keys_of[u]]
        if self._lists_closed_drives(len(entries)):
            paths.append(_CLOSED)
        calls = {path: functools.partial(get, path) for path in paths}
        bodies, roots = lookups.results(calls, self._wait), reading.result()
        closed = _uuids(bodies[_CLOSED]) if bodies.get(_CLOSED) else None

        found: dict[Any, Answer] = {}
        asks = {}
        for uuid, entry in entries.items():
            root, tree = roots.get(uuid), bodies.get(_TREE + uuid)
            unchanged = closed is not None and _is_unchanged(entry, root, tree, closed)
            member_of = bodies.get(_AGGREGATES % uuid, {}).get("aggregates")
            for key in keys_of[uuid]:
                known = unchanged and (key not in named or member_of is not None)
                one = None
                if known and key not in by_drives:
                    one = matching.candidate(entry, queries[key], member_of or ())
                if one and matching.is_exact(entry, one):
                    found[uuid, key] = Answer([one], entry.summaries)
                else:
                    asks[uuid, key] = functools.partial(_ask, get, queries[key], uuid)
        found |= lookups.results(asks, self._wait)

        fresh = loading.result()
        self._begun.clear()  # A later reading must not get these older answers.
        answers = {key: Answer([], {}) for key in queries}
        for uuid, entry in entries.items():
            own = {key: found[uuid, key] for key in keys_of[uuid]}
            entry = _updated(entry, own, fresh.get(uuid), roots.get(uuid))
            self._table.put(entry)
            for key in (key for key in own if own[key].candidates):
                answers[key].candidates.extend(own[key].candidates)
                answers[key].summaries.update(own[key].summaries | entry.summaries)

        def written_once(claimed: Collection[str]) -> set[str]:
            now = generations.read(get, claimed, len(self._table.entries), None)
            return {node for node in now if now[node] - 1 == roots.get(node)}

        states = {uuid: node.state for uuid, node in fresh.items()}
        return Checked(answers, states, written_once)

    def _generations(self, get: Get, roots: Collection[str]) -> dict[str, int]:
        return generations.read(get, roots, len(self._table.entries), self._wait)

    def _lists_closed_drives(self, nodes: int) -> bool:
        def count(entry: Entry) -> int:
            return max(0, entry.free.drive_count - len(entry.free.drives))

        closed = float(self._table.column("closed drives", count).sum())
        return closed <= _CLOSED_PER_NODE * nodes

    def _nodes(self, entries: Mapping[str, Entry]) -> dict[str, Node]:
        by_cell = defaultdict(list)
        for uuid, entry in entries.items():
            by_cell[entry.node.state.cell_uuid].append(uuid)
        known = self._host_manager.cells
        answers, errors = cells.gather_responsive(
            [known[uuid] for uuid in by_cell if uuid in known],
            lambda c: nodes.read(self._host_manager, c, by_cell[c.cell_uuid]),
            self._wait,
        )
        for uuid, error in errors.items():
            name = known[uuid].identity
            LOG.warning(
                "Leaving out hosts while cell %s cannot be read: %s", name, error
            )
        self._table.unread_cells.update(errors)
        return {node.uuid: node for found in answers.values() for node in found}

    def _get(self, context: Any, path: str) -> Json:
        begun = self._begun.pop(path, None)
        return begun.result() if begun else self._send(context, path)

    def _send(self, context: Any, path: str) -> Json:
        """Return nothing for a refusal. A reading of the whole cloud reports it."""
        version = _ANY_TRAIT if path == _CLOSED else allocations.VERSION
        reply = self._placement.get(
            path, version=version, global_request_id=context.global_id
        )
        if reply.status_code in outage.DOWN:
            raise outage.Outage(f"HTTP {reply.status_code}")
        return reply.json() if reply.status_code == 200 else {}


def _is_unchanged(
    entry: Entry, generation: int | None, tree: Json | None, closed: Collection[str]
) -> bool:
    return (
        generation is not None
        and generation == entry.generation
        and (tree is None or _uuids(tree) == entry.summaries.keys())
        and all(
            drives.is_open(summary["traits"]) != (uuid in closed)
            for uuid, summary in entry.summaries.items()
        )
    )


def _uuids(listing: Json) -> set[str]:
    return {provider["uuid"] for provider in listing.get("resource_providers", ())}


def _ask(get: Get, query: Any, node: str) -> Answer:
    """Put a query to one tree.

    For ``root_required`` Placement would read every root, so that is applied here.
    """
    narrow = copy.deepcopy(query)
    group = narrow.get_request_group(None)
    if group.in_tree not in (None, node):
        return Answer([], {})
    group.in_tree = node
    narrow._root_required, narrow._root_forbidden = set(), set()
    answer = candidates.ask(get, narrow.to_querystring())
    root = answer.summaries.get(node)
    if root and matching.root_passes(query, root["traits"]):
        return answer
    return Answer([], answer.summaries)


def _updated(
    entry: Entry,
    answers: Mapping[str, Answer],
    node: Node | None,
    generation: int | None,
) -> Entry:
    uuid = entry.node.uuid
    described = [a.summaries for a in answers.values() if uuid in a.summaries]
    # Prefer Placement's own to the copy's, which a query may have been answered from.
    newest = next((one for one in described if one is not entry.summaries), None)
    tree = {p: s for p, s in (newest or {}).items() if s["root_provider_uuid"] == uuid}
    refused = {key for key, answer in answers.items() if not answer.candidates}
    return Entry(
        node or dataclasses.replace(entry.node, up=False),
        tree or entry.summaries,
        generation if described else None,
        entry.refused - answers.keys() | refused,
    )
