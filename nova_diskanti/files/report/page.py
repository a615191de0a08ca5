"""Filling in the templates, and limiting the page's size and what it may load."""

import base64
import functools
import hashlib
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

from nova_diskanti.files import text
from nova_diskanti.files.report import drawing, host_types, hosts, shares
from nova_diskanti.files.report.hosts import HostUsage

if TYPE_CHECKING:
    import jinja2

#: The most hosts that are drawn, and the most drives and instances on them all.
MAX_HOSTS = 1_500
MAX_PARTS = 50_000
#: The most entries in any one table or list of names.
MAX_ROWS = 5_000


def render(template: str, usages: Sequence[HostUsage], **values: Any) -> str:
    shown = [usage for usage in usages if usage.in_use or usage.gone]
    drawn = _drawn(shown)
    environment = _environment()
    page = environment.get_template(template).render(
        cloud=host_types.HostType("All hosts", usages, mixed=True),
        types=host_types.host_types(usages),
        overfull=[usage for usage in shown if usage.excess],
        drawn=drawn,
        undrawn=len(shown) - len(drawn),
        most_rows=MAX_ROWS,
        **values,
    )
    return page.encode("ascii", "xmlcharrefreplace").decode()


def _drawn(usages: Sequence[HostUsage]) -> set[str]:
    """Return the hosts that fit within the page's limits, chosen by rank."""
    names: set[str] = set()
    budget = MAX_PARTS
    for usage in sorted(usages, key=lambda usage: usage.rank):
        parts = len(usage.drives) + len(usage.instances) + len(usage.gone)
        if parts <= budget and len(names) < MAX_HOSTS:
            names.add(usage.host.name)
            budget -= parts
    return names


@functools.cache
def _environment() -> "jinja2.Environment":
    # Here, so that commands which write no page do not wait for the import.
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        # Markup is a subclass of str, and is ours.
        finalize=lambda value: text.printable(value) if type(value) is str else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        counted=text.counted,
        # A difference of two costs has noise in its last digits.
        figure=lambda value: text.figure(round(value, 8)),
        gap=shares.gap,
        percent=shares.percent,
        saving=shares.saving,
    )
    folder = resources.files(__package__)
    style, script = (folder.joinpath(n).read_text() for n in ("page.css", "find.js"))
    environment.globals.update(
        style=style,
        script=script,
        policy=f"default-src 'none'; style-src {_hash(style)}; "
        f"script-src {_hash(script)}; base-uri 'none'; form-action 'none'",
        chart=drawing.chart,
        on_drives=text.on_drives,
        Picture=drawing.Picture,
        total=hosts.total,
        views=hosts.VIEWS,
    )
    return environment


def _hash(source: str) -> str:
    digest = hashlib.sha256(source.encode()).digest()
    return f"'sha256-{base64.b64encode(digest).decode()}'"
