"""The check that the image back end of every host is known."""

from collections.abc import Iterator

import nova.conf

from nova_diskanti.cloud import backends
from nova_diskanti.files.text import counted, some
from nova_diskanti.status.finding import Finding, warning
from nova_diskanti.status.reading import Reading

CONF = nova.conf.CONF


def check(reading: Reading) -> Iterator[Finding]:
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
