"""For the filter: replacing candidates that Nova found for a failed resize's flavor."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import nova.conf
from nova import context as nova_context
from nova import exception
from nova.scheduler import filters, utils
from oslo_log import log as logging

from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.scheduler import resizes

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


def corrected(spec: Any, hosts: Sequence[Any], ours: type) -> list[Any]:
    """Return those of Nova's hosts that take the instance with its own flavor.

    ``ours`` is the filter that calls this, and that is not run again.
    """
    if not resizes.review(nova_context.get_admin_context(), spec):
        return list(hosts)
    try:
        found = _candidates(spec, pinning=True)
    except ApiError as error:
        LOG.error("Cannot ask again: %s", error, instance_uuid=spec.instance_uuid)
        raise exception.NoValidHost(reason="Placement is not answering.") from error
    for host in hosts:
        host.allocation_candidates, host.limits = found.get(host.uuid, []), {}
    handler = filters.HostFilterHandler()
    known = handler.get_matching_classes(CONF.filter_scheduler.available_filters)
    by_name = {one.__name__: one for one in known if not issubclass(one, ours)}
    enabled = CONF.filter_scheduler.enabled_filters
    others = [by_name[name]() for name in enabled if name in by_name]
    hosts = [host for host in hosts if host.allocation_candidates]
    passed = handler.get_filtered_objects(others, hosts, spec) if hosts else ()
    return [host for host in passed or () if host.allocation_candidates]


def _candidates(spec: Any, pinning: bool) -> dict[str, list[Any]]:
    """Ask as Nova does. Its hosts are already those of the right zone and cell."""
    query = utils.ResourceRequest.from_request_spec(spec, pinning)
    query._limit = None
    if query.get_num_of_suffixed_groups() > 1 and not query.group_policy:
        query.group_policy = "none"
    answer = Placement().get(f"/allocation_candidates?{query.to_querystring()}")
    found = defaultdict(list)
    for candidate in answer["allocation_requests"]:
        for provider in candidate["allocations"]:
            found[provider].append(candidate)
    fallback = not CONF.workarounds.disable_fallback_pcpu_query
    if pinning and query.cpu_pinning_requested and fallback:
        return _candidates(spec, pinning=False) | found
    return found
