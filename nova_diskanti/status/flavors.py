"""Checks of what operators write on flavors and aggregates."""

from collections.abc import Iterator
from typing import Any

import nova.conf

from nova_diskanti.cloud import aggregates, backends, disks, groups, metadata
from nova_diskanti.exception import suggestion
from nova_diskanti.files.text import counted, some
from nova_diskanti.status.finding import Finding, failure, warning
from nova_diskanti.status.reading import Reading

CONF = nova.conf.CONF

_EXTRA_SPECS = (*disks.EXTRA_SPECS, groups.EXTRA_SPEC)
_OF_EPHEMERAL = ("ephemeral_class", "ephemeral_dedicated")


def extra_specs(reading: Reading) -> Iterator[Finding]:
    """nova-api checks these only from microversion 2.86, and only with our package."""
    for flavor in reading.flavors():
        for read in (disks.layout, groups.across):
            try:
                read(flavor)
            except disks.InvalidLayout as error:
                yield failure(
                    f"No server can be built while {error}. Correct it with `openstack "
                    "flavor set`."
                )
        for key in metadata.settings(flavor.extra_specs):
            start = f"Flavor {flavor.name} has diskanti:{key}, which is ignored"
            if key not in _EXTRA_SPECS:
                yield warning(start + suggestion(key, _EXTRA_SPECS, "unset it."))
            elif key in _OF_EPHEMERAL and not flavor.ephemeral_gb:
                yield warning(f"{start}, as it has no ephemeral space; unset it.")


def aggregate_metadata(reading: Reading) -> Iterator[Finding]:
    flavors = reading.flavors()
    names = [flavor.name for flavor in flavors]
    known = {word for flavor in flavors for word in aggregates.names(flavor)}
    for one in reading.aggregates():
        settings, ignored = aggregates.parse(one.metadata)
        if ignored:
            yield warning(
                f"Aggregate {one.name} has {' and '.join(ignored)}, which is ignored. "
                + aggregates.USAGE
            )
        for name in sorted((settings.flavors or frozenset()) - known):
            hint = suggestion(name, names, "remove it if no server still has it.")
            yield warning(
                f"Aggregate {one.name} lists {name!r} in diskanti:flavors, which is no "
                f"flavor{hint}"
            )


def image_back_ends(reading: Reading) -> Iterator[Finding]:
    default, undeclared = CONF.diskanti.default_images_type, set()
    for node in reading.nodes(trees=True):
        if backends.images_type(node, node.tree.drive_traits, default):
            continue
        if len(words := backends.declared(node.aggregates)) > 1:
            yield warning(
                f"The aggregates of host {node.host} disagree on diskanti:images_type "
                f"({', '.join(sorted(words))}). Leave one value."
            )
        else:
            undeclared.add(node.host)
    if undeclared:
        yield warning(
            f"The image back end of {counted(len(undeclared), 'host')} "
            f"({some(sorted(undeclared))}) is not known. Consolidation moves no local "
            "disk to or from them, and the scheduler none between them and hosts with "
            f"drives. To declare it, {backends.HOW_TO_DECLARE}."
        )


def local_disks(reading: Reading) -> Iterator[Finding]:
    """nova-api counts the mappings of a request: root, ephemeral disks and swap.

    The compute driver divides the space of diskanti:ephemeral_disks later, unchecked.
    """
    if (limit := CONF.max_local_block_devices) < 0:
        return
    for flavor, layout in layouts(reading):
        fixed = 1 + bool(flavor.swap)
        parts = len(disks.ephemeral_disks(flavor, ()))
        # A policy is there for several disks, be they the flavor's or the user's.
        divisible = layout.policy is not disks.DiskPolicy.NONE
        divisible &= flavor.ephemeral_gb > 1
        wanted = fixed + max(parts, 2 * divisible)
        fix = (
            f"Raise [DEFAULT] max_local_block_devices from {limit} to {wanted} or more "
            "where nova-api runs."
        )
        if limit < fixed + bool(parts):
            yield failure(f"Flavor {flavor.name} cannot boot from an image. {fix}")
        elif limit < wanted:
            yield warning(
                f"Flavor {flavor.name} boots, but its users cannot map "
                f"{wanted - fixed} ephemeral disks of their own sizes. {fix}"
            )


def layouts(reading: Reading) -> Iterator[tuple[Any, disks.Layout]]:
    """Yield the flavors with their disks, but for those that extra_specs() fails."""
    for flavor in reading.flavors():
        try:
            yield flavor, disks.layout(flavor)
        except disks.InvalidLayout:
            continue
