"""The check that no drive is closed by a fault."""

from collections.abc import Iterator

from nova_diskanti.collector import drive_states
from nova_diskanti.status.finding import Finding, note, warning
from nova_diskanti.status.reading import Reading


def check(reading: Reading) -> Iterator[Finding]:
    for node in sorted(reading.nodes(trees=True), key=lambda node: node.host):
        for drive in node.tree.drives:
            one = drive_states.state(node.tree, drive)
            if one.state == "open":
                continue
            text = f"Drive {one.name} of host {node.host} is closed: {one.why_closed}."
            if one.is_faulty:
                yield warning(f"{text} {one.advice(node.host)}")
            else:
                yield note(text)
