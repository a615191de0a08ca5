"""The RPC endpoint: Nova's scheduler manager, with the choice of hosts replaced."""

import dataclasses
import gc
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import nova.conf
import oslo_messaging as messaging
from keystoneauth1 import exceptions as keystone
from nova import exception
from nova.scheduler import manager, request_filter, utils
from openstack import exceptions as sdk
from oslo_log import log as logging
from oslo_serialization import jsonutils
from oslo_service import periodic_task

from nova_diskanti import conf
from nova_diskanti.cloud import release
from nova_diskanti.collector.scheduling import request, resizes
from nova_diskanti.engine import plugins
from nova_diskanti.scheduler.batch import Batch, Deferred, Grant, Result, SplitBatch
from nova_diskanti.scheduler.batcher import Batcher, Limits, QueueFull
from nova_diskanti.scheduler.identity import Identity
from nova_diskanti.scheduler.metrics import Metrics
from nova_diskanti.scheduler.notifications import Notifications
from nova_diskanti.scheduler.outcomes import REASONS, Outcome, Refusal
from nova_diskanti.scheduler.refresher import Refresher
from nova_diskanti.scheduler.share import Share, require_usable
from nova_diskanti.scheduler.shared_state import SharedState
from nova_diskanti.scheduler.sweeper import Sweeper
from nova_diskanti.scheduler.tentative_plan import Pick
from nova_diskanti.scheduler.worker import Worker

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)
conf.register_opts(CONF)

#: A whole queue reading the databases at once would exhaust their connection pools.
_READERS = 32
#: For how long deferred requests wait for the others that their batch has deferred.
_DEFERRED_SECONDS = 0.02

#: A request, when its caller gives up, and the picks of a batch that deferred it.
_Entry = tuple[request.Request, float, Sequence[Pick]]


class DiskantiManager(manager.SchedulerManager):
    """Places concurrent requests together, on hosts and drives, at least cost."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        release.require_tested()
        # A misspelt name must stop the service, not make every batch fall back.
        plugins.find("driver", CONF.diskanti.driver)
        if CONF.diskanti.solver != "auto":
            plugins.find("solver", CONF.diskanti.solver)
        require_usable(CONF.diskanti.coordination_url)
        super().__init__(*args, **kwargs)
        self.additional_endpoints.append(Identity())
        self.worker = Worker(CONF.diskanti.cache_dir)
        self.metrics = Metrics(lambda: self._batcher.present)
        self.refresher = Refresher(self.host_manager, self.metrics)
        self.share = Share(CONF.diskanti.coordination_url)
        self.metrics.schedulers.set_function(lambda: self.share.members)
        self._shared = SharedState(
            self.host_manager, self.worker, self.metrics, self.refresher, self.share
        )
        self._batcher = _batcher(self._shared, _limits)
        # Reading every host can take many seconds, for which no other request waits.
        self._deferred = _batcher(self._shared.for_other_thread(), _deferred_limits)
        self._sweeper = Sweeper()
        self._reading = threading.Semaphore(_READERS)

    @property
    def placement_client(self) -> Any:
        """Convert the SDK's errors, so that Nova starts while Placement is down."""
        try:
            return super().placement_client
        except (sdk.SDKException, exception.ServiceUnavailable) as error:
            raise keystone.DiscoveryFailure(str(error)) from error

    def post_start_hook(self) -> None:
        """Start the solver. This runs after any fork, so each process has its own."""
        # A batch builds hundreds of objects a host that all live until it ends. At
        # the default threshold the garbage collector scans them often and frees none.
        gc.set_threshold(50_000)
        self.worker.start()
        self.metrics.serve()
        self.refresher.start()
        self.share.start()
        if CONF.diskanti.lookahead:
            self._shared.arrivals.start_loading()

    def graceful_shutdown(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().graceful_shutdown(*args, **kwargs)
        finally:
            self.cleanup_host()

    def cleanup_host(self) -> None:
        self.share.stop()
        self.refresher.stop()
        self.worker.stop()
        self.metrics.stop()

    @periodic_task.periodic_task(spacing=30)
    def _sweep_orphans(self, context: Any) -> None:
        self.metrics.swept.inc(self._sweeper.sweep())

    @messaging.expected_exceptions(*resizes.REFUSALS)
    def select_destinations(
        self,
        context: Any,
        request_spec: Any = None,
        filter_properties: Any = None,
        spec_obj: Any = manager.SchedulerManager._sentinel,
        instance_uuids: Sequence[str] | None = None,
        return_objects: bool = False,
        return_alternates: bool = False,
    ) -> Any:
        """Do as Nova does, but leave asking Placement to the batch."""
        if not instance_uuids or utils.request_is_rebuild(spec_obj):
            # These calls claim nothing.
            return super().select_destinations(
                context,
                request_spec,
                filter_properties,
                spec_obj,
                instance_uuids,
                return_objects,
                return_alternates,
            )
        outcome = Outcome.ERROR
        try:
            with self._batcher.admit(CONF.diskanti.max_queue_size):
                answer = self._claim_destinations(
                    context, spec_obj, instance_uuids, return_objects, return_alternates
                )
            outcome = Outcome.PLACED
            return answer
        except QueueFull as error:
            LOG.warning(
                "The queue is full, so a request is refused: %s. Repeat it later, or "
                "raise [diskanti] max_queue_size.",
                error,
                instance_uuid=instance_uuids[0],
            )
            outcome = Outcome.QUEUE_FULL
            raise exception.NoValidHost(reason=REASONS[outcome]) from None
        except Refusal as refusal:
            outcome = refusal.outcome
            # An instance action keeps only the traceback, so this line names the error.
            raise exception.NoValidHost(reason=str(refusal)) from None
        except resizes.REFUSALS:
            outcome = Outcome.NO_HOST
            raise
        finally:
            self.metrics.requests.labels(outcome).inc()

    def _claim_destinations(
        self,
        context: Any,
        spec_obj: Any,
        instance_uuids: Sequence[str],
        return_objects: bool,
        return_alternates: bool,
    ) -> Any:
        expiry = time.monotonic() + CONF.long_rpc_timeout
        try:
            with self._reading:
                resizes.review(context, spec_obj)
                request_filter.process_reqspec(context, spec_obj)
        except exception.RequestFilterFailed as error:
            raise exception.NoValidHost(reason=error.message) from error

        alternates = return_alternates and return_objects
        with self._reading:
            wanted = request.prepare(
                context, spec_obj, instance_uuids, self.host_manager, alternates
            )
        notifications = Notifications(self.notifier, context, spec_obj)
        wanted = dataclasses.replace(wanted, on_candidates=notifications.start)
        grant = self._join_batch(wanted, expiry)
        try:
            notifications.end()
            if return_objects:
                return grant.selections
            firsts = [each[0].to_dict() for each in grant.selections]
            return jsonutils.to_primitive(firsts)
        except Exception:
            grant.claim.release()
            raise

    def _join_batch(self, wanted: request.Request, expiry: float) -> Grant:
        size = len(wanted.instances)
        result = self._batcher.submit((wanted, expiry, ()), size)
        if isinstance(result, Grant):
            return result
        with self._batcher.detached():
            if isinstance(result, Deferred):
                with self._deferred.admit():
                    result = self._deferred.submit((wanted, expiry, result.picks), size)
            assert not isinstance(result, Deferred)
            return result if isinstance(result, Grant) else result.wait(wanted)


def _batcher(
    shared: SharedState, limits: Callable[[], Limits]
) -> Batcher[_Entry, Grant | Deferred | SplitBatch]:
    def run(entries: list[_Entry]) -> list[Result]:
        # Deferred requests arrive in any order, and earlier ones must come first.
        ordered = sorted(entries, key=lambda entry: entry[1])
        earlier = [pick for _, _, picks in entries for pick in picks]
        batch = Batch(shared, {r: expiry for r, expiry, _ in ordered}, earlier=earlier)
        batch.run()
        return [batch.result(wanted) for wanted, _, _ in entries]

    return Batcher(run, limits)


def _limits() -> Limits:
    options = CONF.diskanti
    return Limits(
        options.batch_window, options.batch_quiet_time, options.max_batch_size
    )


def _deferred_limits() -> Limits:
    return Limits(_DEFERRED_SECONDS, _DEFERRED_SECONDS, CONF.diskanti.max_batch_size)
