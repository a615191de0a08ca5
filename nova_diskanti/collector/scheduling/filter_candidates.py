"""What the filter reads of Placement, since stock nova-scheduler does not give it."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import nova.conf
import os_resource_classes as orc
from nova import context as nova_context
from nova import exception
from nova.scheduler import filters
from oslo_log import log as logging

from nova_diskanti.cloud import candidates, resource_requests
from nova_diskanti.cloud.api import ApiError, Get, Json
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.collector.scheduling import group_domains, resizes

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


def summaries(spec: Any, hosts: Sequence[Any]) -> Json:
    """Return the provider summaries of the hosts' trees.

    One resource of the request finds every tree, with no permutations of devices.
    """
    first = hosts[0]
    held = first.allocation_candidates[0]["allocations"][first.uuid]["resources"]
    resource = orc.MEMORY_MB if orc.MEMORY_MB in held else min(held)
    query = f"resources={resource}:{held[resource]}"
    with _placement(spec) as get:
        found = candidates.ask(get, query).summaries if len(hosts) > 1 else {}
        # Placement's max_allocation_candidates may have cut the answer short.
        for host in hosts if found or len(hosts) == 1 else ():
            if host.uuid not in found:
                found |= candidates.ask(get, f"{query}&in_tree={host.uuid}").summaries
    return found


def domains(context: Any, spec: Any) -> group_domains.Domains | None:
    """Return the request's server group, if that is across racks or zones.

    A filter cannot check a claim afterwards, and Nova's late check knows only hosts.
    So members that are created together take turns, in every scheduler process.
    """
    group = spec.instance_group
    if group is None or group.policy != "anti-affinity":
        return None
    members = group_domains.members(context, group)
    asked = {spec.instance_uuid: spec.flavor}
    with _placement(spec):
        return group_domains.read(context, group, members, asked, after_earlier=True)


def with_own_flavor(spec: Any, hosts: Sequence[Any], ours: type) -> list[Any]:
    """Replace any candidates that Nova found for the flavor of a failed resize.

    ``ours`` is the filter that calls this, and that is not run again.
    """
    if not resizes.review(nova_context.get_admin_context(), spec):
        return list(hosts)
    # Nova's hosts are already those of the right zone and cell.
    queries = resource_requests.anywhere(spec)
    with _placement(spec) as get:
        answers = [candidates.ask(get, query.to_querystring()) for query in queries]
    found = candidates.by_node(enumerate(answers))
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


@contextlib.contextmanager
def _placement(spec: Any) -> Iterator[Get]:
    try:
        yield Placement().get
    except ApiError as error:
        LOG.error(
            "Cannot read the drives from Placement, so the request fails: %s. "
            "Check Placement, then repeat the request.",
            error,
            instance_uuid=spec.instance_uuid,
        )
        reason = "Placement did not list the hosts' drives. Repeat the request later."
        raise exception.NoValidHost(reason=reason) from error
