"""Asking Placement for a batch's allocation candidates, each query once."""

import copy
import functools
from collections import defaultdict
from collections.abc import Collection, Iterable
from concurrent import futures
from typing import Any

import os_resource_classes as orc
from oslo_log import log as logging

from nova_diskanti.cloud import allocations, candidates, lookups, outage
from nova_diskanti.cloud.allocations import Allocation
from nova_diskanti.cloud.api import Get, Json
from nova_diskanti.cloud.candidates import Answer
from nova_diskanti.collector.scheduling.request import Request

LOG = logging.getLogger(__name__)


class Queries:
    """The queries of one batch. Each round asks them anew."""

    def __init__(self, wait: float | None) -> None:
        self._wait = wait
        #: Queries that were still running when their time was up.
        self._running: dict[str, futures.Future[Answer]] = {}
        #: Queries that are also put to each node that their answer leaves out.
        self._by_node: set[str] = set()
        self.answers: dict[str, Answer] = {}

    def without_time_limit(self) -> "Queries":
        """Return a copy that waits for the queries that are running."""
        other = Queries(None)
        other._running, other._by_node = dict(self._running), set(self._by_node)
        return other

    def ask(self, placement: Any, requests: Collection[Request]) -> dict[Request, str]:
        """Put each distinct query once. Return the requests left without an answer.

        Raises a query's error instead, if no request has all its answers.
        """
        calls = {
            key: self._running.pop(key).result
            if key in self._running
            else functools.partial(_ask, *call, key in self._by_node)
            for key, call in _distinct(placement, requests).items()
        }
        self.answers, missing, errors = {}, {}, []
        for key, future in lookups.run(calls, self._wait).items():
            if not future.done():
                self._running[key] = future
                missing[key] = f"Placement is slow to answer the query {key}"
            elif error := future.exception():
                errors.append(error)
                missing[key] = f"Placement failed the query {key}: {error}"
            else:
                self.answers[key] = future.result()
        unanswered = {
            request: missing[key]
            for request in requests
            for key in request.queries
            if key in missing
        }
        if errors and len(unanswered) == len(requests):
            raise errors[0]
        return unanswered

    def listed(self, request: Request) -> Iterable[Allocation]:
        return (one for key in request.queries for one in self.answers[key].candidates)

    def widen(self, placement: Any, requests: Collection[Request]) -> set[Request]:
        """Return the requests whose answers may lack nodes, which ask() now adds."""
        calls = {
            key: functools.partial(_unlisted, *call, self.answers[key])
            for key, call in _distinct(placement, requests).items()
            if key not in self._by_node
        }
        cut = {
            key
            for key, future in lookups.run(calls, self._wait).items()
            if not future.done() or future.exception() or future.result()
        }
        self._by_node |= cut
        return {request for request in requests if not cut.isdisjoint(request.queries)}


def _distinct(client: Any, requests: Iterable[Request]) -> dict[str, tuple[Get, Any]]:
    """Return each query by its string, with a way to send it in its own context."""
    kinds = {request.kind: request for request in requests}.values()
    return {
        key: (functools.partial(_get, client, one.context), query)
        for one in kinds
        for key, query in one.queries.items()
    }


def _ask(get: Get, query: Any, by_node: bool) -> Answer:
    answer = candidates.ask(get, query.to_querystring())
    if not by_node:
        return answer

    def on(node: str) -> Answer:
        narrow = copy.deepcopy(query)
        narrow.get_request_group(None).in_tree = node
        return candidates.ask(get, narrow.to_querystring())

    nodes = _unlisted(get, query, answer)
    calls = {node: functools.partial(on, node) for node in nodes}
    for future in lookups.run(calls, None).values():
        answer.candidates.extend(future.result().candidates)
        answer.summaries.update(future.result().summaries)
    return answer


def _unlisted(get: Get, query: Any, answer: Answer) -> list[str]:
    """Return the nodes that ``max_allocation_candidates`` may have left out."""
    group = query.get_request_group(None)
    if not answer.candidates or group.in_tree or not group.resources:
        return []
    # The list of providers is never cut. It knows nothing of shared storage.
    wanted: dict[str, int] = defaultdict(int)
    for one in query._rg_by_id.values():
        for name, amount in one.resources.items():
            wanted[name] = max(wanted[name], amount)
    nodes: set[str] | None = None
    for name, amount in sorted(wanted.items()):
        if name == orc.DISK_GB and len(wanted) > 1:
            continue
        path = f"/resource_providers?resources={name}:{amount}"
        providers = get(path).get("resource_providers", ())
        roots = {one["root_provider_uuid"] for one in providers}
        nodes = (roots if nodes is None else nodes & roots) - answer.summaries.keys()
        if not nodes:
            return []
    # If Placement gives more candidates for anything, this answer was not cut.
    broad = candidates.ask(get, candidates.BROADEST)
    return [] if len(broad.candidates) > len(answer.candidates) else sorted(nodes or ())


def _get(placement: Any, context: Any, path: str) -> Json:
    """Raise for an outage, which Nova's own call would answer with no hosts."""
    reply = placement.get(
        path, version=allocations.VERSION, global_request_id=context.global_id
    )
    if reply.status_code in outage.DOWN:
        raise outage.Outage(f"HTTP {reply.status_code}")
    if reply.status_code != 200:
        refusal = f"{reply.status_code} {reply.text}"
        LOG.error("Placement refused %s, so no host is found for it: %s", path, refusal)
        return {}
    return reply.json()
