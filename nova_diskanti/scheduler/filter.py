"""Drive claims for stock nova-scheduler, which claims a host's first candidate."""

from collections.abc import Iterable
from typing import Any

from nova.scheduler import filters, utils
from oslo_log import log as logging

from nova_diskanti.cloud import release
from nova_diskanti.collector.host_states import is_copy
from nova_diskanti.collector.scheduling import filter_candidates
from nova_diskanti.scheduler.request_state import RequestState

LOG = logging.getLogger(__name__)


class DiskantiFilter(filters.BaseHostFilter):
    """Passes hosts whose drives hold the instance, and adds those to the candidates.

    The service and the consolidator read the same nova.conf and so run this too.
    For them it passes every host, as they choose drives with more in view.
    """

    def __init__(self) -> None:
        release.require_tested()

    def filter_all(self, filter_obj_list: Iterable[Any], spec_obj: Any) -> list[Any]:
        hosts = list(filter_obj_list)
        if utils.request_is_rebuild(spec_obj) or any(map(is_copy, hosts)):
            return hosts
        if not (hosts := [host for host in hosts if host.allocation_candidates]):
            return []
        if (request_state := RequestState.of(hosts[0])) is None:
            hosts = filter_candidates.with_own_flavor(spec_obj, hosts, DiskantiFilter)
            return RequestState(spec_obj, hosts).admit(spec_obj, hosts) if hosts else []
        try:
            return request_state.admit(spec_obj, hosts)
        except Exception:
            # Nova has claimed for earlier instances of this request by now. It takes
            # that back when no host is left, but not when a filter raises.
            LOG.exception(
                "DiskantiFilter failed, so the request gets no host.",
                instance_uuid=spec_obj.instance_uuid,
            )
            return []
