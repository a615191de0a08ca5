"""Who is timed, and the lines of nova.conf that make each what it is."""

from oslo_log import log as logging

STOCK = "stock"
FILTER = "filter"
ONE = "diskanti"
TWO = "diskanti-x2"
#: The claims of ``ONE``, posted to Placement with no scheduling.
LIMIT = "limit"

ALL = (STOCK, FILTER, ONE, TWO, LIMIT)
OURS = (ONE, TWO)

_FILTERS = (
    "ComputeFilter",
    "ComputeCapabilitiesFilter",
    "ImagePropertiesFilter",
    "ServerGroupAntiAffinityFilter",
    "ServerGroupAffinityFilter",
    "DiskantiFilter",
)
_WEIGHERS = (
    "nova.scheduler.weights.all_weighers",
    "nova_diskanti.scheduler.weigher.DiskantiWeigher",
)
#: The time of each refresh is logged at the debug level.
_LOG_LEVELS = ",".join(
    [*logging.get_default_log_levels(), "nova_diskanti.scheduler.refresher=DEBUG"]
)


def program(name: str) -> str:
    return "nova-diskanti-scheduler" if name in OURS else "nova-scheduler"


def workers(name: str, cores: int) -> int:
    """Each program's default, but for ``TWO``."""
    return {ONE: 1, TWO: 2}.get(name, cores)


def options(name: str, hosts: int, cores: int, coordination: str) -> str:
    lines = ["[scheduler]", f"workers = {workers(name, cores)}"]
    if name == FILTER:
        lines += [
            f"max_placement_results = {max(1000, hosts + 1)}",
            "[filter_scheduler]",
            "available_filters = nova.scheduler.filters.all_filters",
            "available_filters = nova_diskanti.scheduler.filter.DiskantiFilter",
            f"enabled_filters = {','.join(_FILTERS)}",
            f"weight_classes = {','.join(_WEIGHERS)}",
        ]
    elif name in OURS:
        lines += ["[DEFAULT]", f"default_log_levels = {_LOG_LEVELS}"]
    if name == TWO:
        lines += ["[diskanti]", f"coordination_url = {coordination}"]
    return "\n".join(lines) + "\n"
