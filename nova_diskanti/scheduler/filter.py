"""Drive claims for stock nova-scheduler, which claims a host's first candidate."""

from collections.abc import Iterable
from typing import Any

from nova.scheduler import filters, utils
from oslo_log import log as logging

from nova_diskanti.cloud import release
from nova_diskanti.scheduler import stale_candidates
from nova_diskanti.scheduler.request_state import RequestState
from nova_diskanti.scheduler.survey import is_offer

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
        if utils.request_is_rebuild(spec_obj) or any(map(is_offer, hosts)):
            return hosts
        if not (hosts := [host for host in hosts if host.allocation_candidates]):
            return []
        if (request_state := RequestState.of(hosts[0])) is None:
            hosts = stale_candidates.corrected(spec_obj, hosts, DiskantiFilter)
            return RequestState(spec_obj, hosts).admit(spec_obj, hosts) if hosts else []
        try:
            return request_state.admit(spec_obj, hosts)
        except Exception:
            # Nova has claimed for earlier instances of this request by now. It takes
            # that back when no host is left, but not when a filter raises.
            LOG.exception("Filtering failed.", instance_uuid=spec_obj.instance_uuid)
            return []
