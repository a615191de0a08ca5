"""The RPC endpoint: Nova's scheduler manager, with the choice of hosts replaced."""

import gc
from collections.abc import Sequence
from typing import Any

import nova.conf
import oslo_messaging as messaging
from nova import exception
from nova.scheduler import manager, request_filter, utils
from oslo_serialization import jsonutils
from oslo_service import periodic_task

from nova_diskanti import conf
from nova_diskanti.cloud import release
from nova_diskanti.engine import plugins
from nova_diskanti.scheduler import demand
from nova_diskanti.scheduler.batch import Batch, Grant, Standing
from nova_diskanti.scheduler.batcher import Batcher, Limits
from nova_diskanti.scheduler.worker import Worker

CONF = nova.conf.CONF
conf.register_opts(CONF)


class _Call(list[str]):
    """A call's instance UUIDs, which carry its grant back out of ``_schedule``."""

    granted: tuple[demand.Demand, Grant] | None = None


class DiskantiManager(manager.SchedulerManager):
    """Places concurrent requests together, on hosts and drives, at least cost."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        release.require_tested()
        # A misspelt name must stop the service, not turn every batch greedy.
        plugins.find("driver", CONF.diskanti.driver)
        if CONF.diskanti.solver != "auto":
            plugins.find("solver", CONF.diskanti.solver)
        super().__init__(*args, **kwargs)
        self.worker = Worker(CONF.diskanti.cache_dir)
        self._standing = Standing(self.host_manager, self.worker)
        self._batcher = Batcher[demand.Demand, Grant](self._run_batch, _limits)

    def post_start_hook(self) -> None:
        """Start the solver. This runs after any fork, so each process has its own."""
        # A batch builds hundreds of objects a host that all live until it ends. At
        # the default threshold the collector walks them, and all of Nova, in vain.
        gc.set_threshold(50_000)
        self.worker.start()
        if CONF.diskanti.lookahead:
            self._standing.arrivals.start_recall()

    def graceful_shutdown(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().graceful_shutdown(*args, **kwargs)
        finally:
            self.cleanup_host()

    def cleanup_host(self) -> None:
        self.worker.stop()

    @periodic_task.periodic_task(spacing=60)
    def _sweep_orphans(self, context: Any) -> None:
        self._standing.orphans.sweep()

    @messaging.expected_exceptions(exception.NoValidHost)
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
        with self._batcher.visit():
            return self._claim_destinations(
                context, spec_obj, instance_uuids, return_objects, return_alternates
            )

    def _claim_destinations(
        self,
        context: Any,
        spec_obj: Any,
        instance_uuids: Sequence[str],
        return_objects: bool,
        return_alternates: bool,
    ) -> Any:
        try:
            request_filter.process_reqspec(context, spec_obj)
        except exception.RequestFilterFailed as error:
            raise exception.NoValidHost(reason=error.message) from error

        call = _Call(instance_uuids)
        alternates = return_alternates and return_objects
        try:
            selections = self._select_destinations(
                context, spec_obj, call, None, None, None, alternates
            )
            if return_objects:
                return selections
            return jsonutils.to_primitive([each[0].to_dict() for each in selections])
        except Exception:
            if call.granted:
                wanted, grant = call.granted
                grant.claims.release(wanted)
            raise

    def _schedule(
        self,
        context: Any,
        spec_obj: Any,
        instance_uuids: Sequence[str] | None,
        alloc_reqs_by_rp_uuid: Any,
        provider_summaries: Any,
        allocation_request_version: str | None = None,
        return_alternates: bool = False,
    ) -> list[list[Any]]:
        """Join a batch. Nova sends its notifications before and after this."""
        if not isinstance(instance_uuids, _Call):
            return super()._schedule(
                context,
                spec_obj,
                instance_uuids,
                alloc_reqs_by_rp_uuid,
                provider_summaries,
                allocation_request_version,
                return_alternates,
            )
        wanted = demand.prepare(
            context, spec_obj, instance_uuids, self.host_manager, return_alternates
        )
        grant = self._batcher.submit(wanted, len(instance_uuids))
        instance_uuids.granted = wanted, grant
        return grant.selections

    def _run_batch(self, demands: list[demand.Demand]) -> list[Grant | Exception]:
        return Batch(self._standing, demands).run()


def _limits() -> Limits:
    options = CONF.diskanti
    return Limits(
        options.batch_window, options.batch_quiet_time, options.max_batch_size
    )
