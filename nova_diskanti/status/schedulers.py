"""Checks that whatever serves the scheduler's queue claims drives."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import nova.conf
import oslo_messaging as messaging
from nova import exception
from nova.scheduler import filters, weights
from nova.scheduler.weights.compute import BuildFailureWeigher

from nova_diskanti.files.text import some
from nova_diskanti.scheduler import identity, weighing
from nova_diskanti.scheduler.filter import DiskantiFilter
from nova_diskanti.scheduler.weigher import DiskantiWeigher
from nova_diskanti.status.finding import Finding, cause, failure, note, warning
from nova_diskanti.status.reading import Reading

CONF = nova.conf.CONF

_FILTER = DiskantiFilter.__name__
_FILTER_PATH = f"{DiskantiFilter.__module__}.{_FILTER}"
#: A host's processes take turns at its queue. Once one of them has answered this
#: often, each of the others has had its turn.
_TURNS = 8


def filter_and_weigher(reading: Reading) -> Iterator[Finding]:
    """Load the classes as a scheduler of either kind does when it starts."""
    enabled = CONF.filter_scheduler.enabled_filters
    available = _load(filters.HostFilterHandler(), "available_filters")
    classes = _load(weights.HostWeightHandler(), "weight_classes")
    for found in (available, classes):
        if isinstance(found, Finding):
            yield found
    if isinstance(available, Finding) or isinstance(classes, Finding):
        return

    missing = set(enabled) - {one.__name__ for one in available}
    for names, line in (
        (missing & {_FILTER}, _FILTER_PATH),
        (missing - {_FILTER}, "nova.scheduler.filters.all_filters"),
    ):
        if names:
            yield failure(
                f"No scheduler can start: {some(sorted(names))} in [filter_scheduler] "
                "enabled_filters is not available. Check the spelling, and that "
                f"there is a line available_filters = {line}."
            )
    if DiskantiWeigher not in classes:
        if _FILTER in enabled:
            yield note("Without DiskantiWeigher, stock nova-scheduler ignores cost.")
        return
    if _FILTER not in enabled:
        yield warning(
            f"DiskantiWeigher does nothing without {_FILTER}. Add that to "
            "[filter_scheduler] enabled_filters."
        )
    if BuildFailureWeigher not in classes:
        yield warning(
            "A cheap host whose builds fail will keep getting them. Add "
            "nova.scheduler.weights.all_weighers to [filter_scheduler] weight_classes."
        )


def weighers(reading: Reading) -> Iterator[Finding]:
    """Say which of the configured weighers cost replaces, and which count."""
    classes = _load(weights.HostWeightHandler(), "weight_classes")
    if isinstance(classes, Finding):
        yield classes
        return
    replaced = {one for one in classes if one in weighing.REPLACED}
    if replaced:
        yield note(
            f"Cost replaces {_names(replaced)} in nova-diskanti-scheduler and in "
            "DiskantiWeigher."
        )
    if counted := set(classes) - replaced - {DiskantiWeigher}:
        yield note(
            f"These count, at [diskanti] weight_cost_ratio = "
            f"{CONF.diskanti.weight_cost_ratio:g}: {_names(counted)}."
        )


def running(reading: Reading) -> Iterator[Finding]:
    """Ask each live scheduler what it is, as the service records are all alike."""
    kinds: dict[str, list[str]] = {"ours": [], "stock": [], "silent": []}
    for host in reading.scheduler_hosts():
        kinds[_kind(reading, host)].append(host)
    if not any(kinds.values()):
        yield warning(
            "No scheduler has reported to the database of [database] connection "
            "lately. Start one, and check again."
        )
    if hosts := some(kinds["ours"]):
        yield note(f"nova-diskanti-scheduler answers on {hosts}.")
    if hosts := some(kinds["silent"]):
        yield warning(
            f"The scheduler on {hosts} is listed as up but did not answer, so its kind "
            "is not known. If it has just been stopped, check again after "
            "[DEFAULT] service_down_time. If not, compare its transport_url."
        )
    if hosts := some(kinds["stock"]):
        yield from _stock(reading, hosts)


def _stock(reading: Reading, hosts: str) -> Iterator[Finding]:
    if _FILTER not in CONF.filter_scheduler.enabled_filters:
        yield failure(
            f"Stock nova-scheduler answers on {hosts}, and this nova.conf does not "
            f"enable {_FILTER}, so what it places gets no drives. Run "
            f"nova-diskanti-scheduler in its place, or add {_FILTER_PATH} to "
            f"[filter_scheduler] available_filters and {_FILTER} to enabled_filters. "
            "A nova-diskanti-scheduler older than this command looks the same: "
            "upgrade and restart it."
        )
        return
    yield note(
        f"Stock nova-scheduler answers on {hosts}, and this nova.conf enables "
        f"{_FILTER}. It cannot be asked what it has loaded: run this check on each "
        "such host, and restart it if its nova.conf has changed."
    )
    limit, nodes = CONF.scheduler.max_placement_results, len(reading.nodes())
    if nodes > limit:
        yield warning(
            f"It sees only {limit:,} of the {nodes:,} compute nodes at a time, perhaps "
            "none with the right drives. Raise [scheduler] max_placement_results."
        )


def _kind(reading: Reading, host: str) -> str:
    def ask() -> int | str:
        try:
            return identity.ask(host, reading.timeout) or "stock"
        except messaging.MessagingTimeout:
            return "silent"

    answers: Counter[int] = Counter()
    while max(answers.values(), default=0) < _TURNS:
        # The call times out by itself, but only once it has reached the broker.
        answer = reading.ask("the message broker", "[DEFAULT] transport_url", ask, 5)
        if isinstance(answer, str):
            return answer
        answers[answer] += 1
    return "ours"


def _names(classes: Iterable[type]) -> str:
    return ", ".join(sorted(one.__name__ for one in classes))


def _load(handler: Any, option: str) -> list[type] | Finding:
    try:
        return list(handler.get_matching_classes(CONF.filter_scheduler[option]))
    except (ImportError, ValueError, exception.ClassNotFound) as error:
        return failure(
            f"No scheduler can start: [filter_scheduler] {option} names what cannot "
            f"be loaded ({cause(error)}). Correct the path, or install its package."
        )
