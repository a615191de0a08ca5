"""A plan, as JSON and as a table for people."""

import json
from collections import Counter, defaultdict
from typing import Any

from nova_diskanti.files.text import columns, counted, figure, in_rack, on_drives, some
from nova_diskanti.model import Plan, Problem, Status

#: A plan with more placements than this is summed up by host.
MOST_LISTED = 60


def plan_json(plan: Plan) -> str:
    return json_document(
        status=plan.status,
        cost=plan.cost,
        bound=plan.bound,
        placements=[vars(placement) for placement in plan.placements],
        unplaced=[vars(entry) for entry in plan.unplaced],
        stats={name: int(n) for name, n in plan.stats.items()},
    )


def json_document(**sections: Any) -> str:
    """Return JSON with each entry of a list on a line of its own, for grep and diff."""
    body = ",\n".join(f' "{name}": {_json(value)}' for name, value in sections.items())
    return f"{{\n{body}\n}}"


def _json(value: Any) -> str:
    if isinstance(value, list) and value:
        return "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
    whole = isinstance(value, float) and value.is_integer()
    return json.dumps(int(value) if whole else value)


def plan_table(problem: Problem, plan: Plan, *, full: bool = False) -> str:
    """Return the plan with its summary last, where a terminal leaves it in view."""
    parts = []
    if plan.placements:
        listed = full or len(plan.placements) <= MOST_LISTED
        parts.append((_by_instance if listed else _by_host)(problem, plan))
    if plan.unplaced:
        heading = ("UNPLACED REQUEST", "ASKS FOR", "REASON")
        parts.append(columns(heading, refusals(problem, plan)))
    parts.append(_summary(problem, plan))
    return "\n\n".join(parts)


def _by_instance(problem: Problem, plan: Plan) -> str:
    rows = []
    for placement in plan.placements:
        flavor = problem.flavors[problem.requests[placement.request].flavor]
        host = problem.hosts[placement.host]
        drives = on_drives(flavor, host, placement.disks)
        rows.append((placement.instance, flavor.name, in_rack(host), drives))
    return columns(("INSTANCE", "FLAVOR", "HOST", "DISKS ON DRIVES"), rows)


def _by_host(problem: Problem, plan: Plan) -> str:
    gets: dict[str, Counter[str]] = defaultdict(Counter)
    for placement in plan.placements:
        gets[placement.host][problem.requests[placement.request].flavor] += 1
    alike = defaultdict(list)
    for host in problem.hosts:
        if host in gets:
            mix = sorted(gets[host].items())
            alike[", ".join(f"{n} x {flavor}" for flavor, n in mix)].append(host)
    rows = [(some(hosts, 2), f"{len(hosts):,}", mix) for mix, hosts in alike.items()]
    table = columns(("HOSTS", "COUNT", "EACH GETS"), rows)
    return f"{table}\n(--full lists every instance with its drives)"


def refusals(problem: Problem, plan: Plan) -> list[tuple[str, ...]]:
    """Return the unplaced requests, grouped by what they ask for and reason."""
    alike = defaultdict(list)
    for entry in plan.unplaced:
        request = problem.requests[entry.request]
        asked = f"{request.count:,} x {request.flavor}"
        asked += f" in zone {request.zone}" if request.zone else ""
        alike[asked, entry.reason].append(str(entry.request))
    return [(some(indices), *what) for what, indices in alike.items()]


def _summary(problem: Problem, plan: Plan) -> str:
    asked = sum(request.count for request in problem.requests)
    used = {placement.host for placement in plan.placements}
    used |= {instance.host for instance in problem.instances}
    used |= {name for name, host in problem.hosts.items() if host.occupied}
    proof = f"bound {figure(plan.bound)}, gap {plan.gap:.2%}"
    lines = [
        f"Placed {len(plan.placements):,} of {counted(asked, 'instance')}; "
        f"{len(used):,} of {counted(len(problem.hosts), 'host')} in use.",
        f"Cost {figure(plan.cost)}: "
        + ("optimal." if plan.status is Status.OPTIMAL else f"feasible, {proof}."),
    ]
    if plan.stats:
        stats = (f"{n:,} {name.replace('_', ' ')}" for name, n in plan.stats.items())
        lines.insert(0, f"Search: {', '.join(stats)}.")
    return "\n".join(lines)
