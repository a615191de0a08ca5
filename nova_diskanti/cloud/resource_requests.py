"""What a request asks of Placement, as Nova's own functions work it out."""

from collections.abc import Container
from typing import Any

import nova.conf
from nova import objects
from nova.scheduler import utils

CONF = nova.conf.CONF


def queries(context: Any, spec: Any, host_manager: Any) -> tuple[Any, ...]:
    """Return Nova's ResourceRequest and, for dedicated CPUs, its fallback to VCPU."""

    def query(pinning: bool) -> Any:
        request = utils.resources_from_request_spec(
            context, spec, host_manager, enable_pinning_translate=pinning
        )
        # max_placement_results would hide hosts, perhaps the only ones with the
        # drives. Nova lifts it in the same way for server groups.
        request._limit = None
        return request

    first = query(pinning=True)
    if first.cpu_pinning_requested and not CONF.workarounds.disable_fallback_pcpu_query:
        return first, query(pinning=False)
    return (first,)


def applies(index: int, resource_classes: Container[str]) -> bool:
    """Say whether a host may answer one of those queries, given what it reports.

    The fallback is for hosts that do not report PCPU at all.
    """
    return index == 0 or "PCPU" not in resource_classes


def of_flavor(flavor: Any) -> list[dict[str, int]]:
    """Return the amounts of each query, for a flavor and an image that suits it."""
    # Nova refuses memory encryption with any other image.
    properties = objects.ImageMetaProps(
        hw_firmware_type="uefi", hw_machine_type="q35", hw_firmware_stateless=True
    )
    image = objects.ImageMeta(properties=properties)
    spec = objects.RequestSpec(flavor=flavor, image=image)
    return [query.merged_resources() for query in queries(None, spec, None)]
