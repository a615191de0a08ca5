"""Prometheus metrics. They are always counted, and served only if asked for."""

import socket
from collections.abc import Callable
from typing import Any

import nova.conf
import prometheus_client as prometheus
from oslo_log import log as logging

from nova_diskanti.exception import DiskantiError
from nova_diskanti.scheduler.outcomes import Outcome

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)

_SIZES = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_SHARES = (0, 0.001, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 0.99)


class MetricsUnavailable(DiskantiError):
    """The metrics cannot be served where nova.conf says."""


class Metrics:
    """The metrics of one process."""

    def __init__(self, queue_depth: Callable[[], int]) -> None:
        self.registry = prometheus.CollectorRegistry()
        self._server: Any = None
        ours: dict[str, Any] = {"namespace": "diskanti", "registry": self.registry}

        def histogram(name: str, text: str, buckets: Any) -> prometheus.Histogram:
            return prometheus.Histogram(name, text, buckets=buckets, **ours)

        def counter(name: str, text: str, *labels: str) -> prometheus.Counter:
            return prometheus.Counter(name, text, labels, **ours)

        def gauge(name: str, text: str) -> prometheus.Gauge:
            return prometheus.Gauge(name, text, **ours)

        self.batch_size = histogram("batch_size", "Instances in a batch.", _SIZES)
        self.batch_seconds = histogram(
            "batch_duration_seconds",
            "Time from closing a batch to answering its requests.",
            _SECONDS,
        )
        self.solve_seconds = histogram(
            "solve_duration_seconds", "Time that a batch spent solving.", _SECONDS
        )
        self.gap = histogram(
            "gap_ratio", "Share of a batch's cost that might have been saved.", _SHARES
        )
        self.fallbacks = counter(
            "fallbacks", "Batches that got the greedy plan as the solver failed."
        )
        self.conflicts = counter(
            "claim_conflicts", "Rounds of a batch in which a claim failed."
        )
        self.lost_claims = counter(
            "lost_claims", "Claims that Placement refused or a recheck withdrew."
        )
        self.swept = counter(
            "swept_claims", "Allocations of failed requests that were removed."
        )
        self.requests = counter("requests", "Requests answered, by outcome.", "outcome")
        for outcome in Outcome:
            self.requests.labels(outcome)
        depth = gauge("queue_depth", "Requests taken in and not yet answered.")
        depth.set_function(queue_depth)
        limit = gauge("queue_limit", "The depth at which requests are refused.")
        limit.set_function(lambda: CONF.diskanti.max_queue_size)

        self.copy_age = gauge("copy_age_seconds", "Time since the copy read Placement.")
        self.copy_hosts = gauge("copy_hosts", "Compute nodes in the copy.")
        self.refresh_seconds = histogram(
            "copy_refresh_duration_seconds",
            "Time that a refresh of the copy spent reading, without its pauses.",
            _SECONDS,
        )
        self.refresh_failures = counter(
            "copy_refresh_failures", "Refreshes that failed or left out a cell."
        )
        checks = counter("copy_checks", "Checks of a request's hosts.", "result")
        self.confirmed = checks.labels("confirmed")
        self.overruled = checks.labels("overruled")
        self.deferred = counter(
            "copy_deferred", "Requests that left the copy for a reading of every host."
        )
        self.schedulers = gauge("schedulers", "Processes that share the hosts.")

    def serve(self) -> None:
        """Listen on the first port that no other worker has taken."""
        host, failure = CONF.diskanti.metrics_host, None
        for port in _ports():
            try:
                self._server, _ = prometheus.start_http_server(
                    port, host, self.registry
                )
            except OSError as error:
                failure = _listen_error(port, error)
            else:
                LOG.info("Serving metrics on %s port %d.", host, port)
                return
        if failure:
            # The ports were free when the service started. Scheduling matters more.
            LOG.error("This worker goes on scheduling, but %s", failure)

    def stop(self) -> None:
        server, self._server = self._server, None
        if server:
            server.shutdown()
            server.server_close()


def require_ports() -> None:
    """Raise unless every worker can listen. A worker that raised would be respawned."""
    for port in _ports():
        try:
            family, *_, address = socket.getaddrinfo(
                CONF.diskanti.metrics_host, None, type=socket.SOCK_STREAM
            )[0]
            socket.create_server((str(address[0]), port), family=family).close()
        except (OSError, OverflowError) as error:
            raise MetricsUnavailable(_listen_error(port, error)) from None


def _ports() -> range:
    first = CONF.diskanti.metrics_port
    return range(first, first + (CONF.scheduler.workers or 1)) if first else range(0)


def _listen_error(port: int, error: Exception) -> str:
    return (
        f"cannot serve metrics on {CONF.diskanti.metrics_host} port {port}: {error}. "
        "Check metrics_host, and give each scheduler on this host a metrics_port of "
        "its own, with one free port from there for each of its workers."
    )
