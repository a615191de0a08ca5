"""What a request asks of Placement, as Nova's own functions work it out."""

from collections.abc import Callable
from typing import Any

import nova.conf
from nova import objects
from nova.scheduler import utils

CONF = nova.conf.CONF


def queries(context: Any, spec: Any, host_manager: Any) -> tuple[Any, ...]:
    """Return Nova's ResourceRequest and, for dedicated CPUs, its fallback to VCPU."""
    return _with_fallback(
        utils.resources_from_request_spec, context, spec, host_manager
    )


def anywhere(spec: Any) -> tuple[Any, ...]:
    """Do as queries(), without the request's destination."""
    found = _with_fallback(utils.ResourceRequest.from_request_spec, spec)
    for query in found:
        if query.get_num_of_suffixed_groups() > 1 and not query.group_policy:
            query.group_policy = "none"
    return found


def destination(spec: Any, field: str) -> Any:
    """Return a field of the requested destination, or None if it is not set."""
    wanted = spec.requested_destination if "requested_destination" in spec else None
    return getattr(wanted, field) if wanted and field in wanted else None


def of_flavor(flavor: Any, is_bfv: bool = False) -> list[dict[str, int]]:
    """Return the amounts of each query, for a flavor and an image that suits it."""
    # Nova refuses memory encryption with any other image.
    properties = objects.ImageMetaProps(
        hw_firmware_type="uefi", hw_machine_type="q35", hw_firmware_stateless=True
    )
    image = objects.ImageMeta(properties=properties)
    spec = objects.RequestSpec(flavor=flavor, image=image, is_bfv=is_bfv)
    return [query.merged_resources() for query in queries(None, spec, None)]


def _with_fallback(build: Callable[..., Any], *args: Any) -> tuple[Any, ...]:
    found = [build(*args, enable_pinning_translate=True)]
    fallback = not CONF.workarounds.disable_fallback_pcpu_query
    if found[0].cpu_pinning_requested and fallback:
        found.append(build(*args, enable_pinning_translate=False))
    for query in found:
        # max_placement_results would hide hosts, perhaps the only ones with the
        # drives. Nova lifts it in the same way for server groups.
        query._limit = None
    return tuple(found)
