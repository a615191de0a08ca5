"""Filling in the templates, and keeping the page small and shut."""

import base64
import functools
import hashlib
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

from nova_diskanti.files import text
from nova_diskanti.files.report import drawing, host_types, hosts, shares
from nova_diskanti.files.report.hosts import Load

if TYPE_CHECKING:
    import jinja2

#: The most hosts that are drawn, and the most drives and instances on them all.
MOST_HOSTS = 1_500
MOST_PARTS = 50_000
#: The most entries in any one table or list of names.
MOST_ROWS = 5_000


def render(template: str, loads: Sequence[Load], **values: Any) -> str:
    shown = [load for load in loads if load.in_use or load.gone]
    drawn = _drawn(shown)
    environment = _environment()
    page = environment.get_template(template).render(
        cloud=host_types.HostType("All hosts", loads, mixed=True),
        types=host_types.host_types(loads),
        overfull=[load for load in shown if load.excess],
        drawn=drawn,
        undrawn=len(shown) - len(drawn),
        most_rows=MOST_ROWS,
        **values,
    )
    return page.encode("ascii", "xmlcharrefreplace").decode()


def _drawn(loads: Sequence[Load]) -> set[str]:
    """Return the hosts that there is room for, in order of rank."""
    names: set[str] = set()
    room = MOST_PARTS
    for load in sorted(loads, key=lambda load: load.rank):
        parts = len(load.drives) + len(load.guests) + len(load.gone)
        if parts <= room and len(names) < MOST_HOSTS:
            names.add(load.host.name)
            room -= parts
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
