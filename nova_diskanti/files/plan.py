"""A plan as JSON."""

import json
from typing import Any

from nova_diskanti.model import Plan


def plan_json(plan: Plan) -> str:
    """Return the plan with one placement on each line, for grep and diff."""
    sections = {
        "status": json.dumps(plan.status),
        "cost": json.dumps(_plain(plan.cost)),
        "bound": json.dumps(_plain(plan.bound)),
        "placements": _lines([vars(placement) for placement in plan.placements]),
        "unplaced": _lines([vars(entry) for entry in plan.unplaced]),
        "stats": json.dumps({name: int(n) for name, n in plan.stats.items()}),
    }
    body = ",\n".join(f' "{name}": {text}' for name, text in sections.items())
    return f"{{\n{body}\n}}"


def _plain(cost: float) -> float:
    return int(cost) if float(cost).is_integer() else float(cost)


def _lines(entries: list[dict[str, Any]]) -> str:
    if not entries:
        return "[]"
    return "[\n  " + ",\n  ".join(map(json.dumps, entries)) + "\n ]"
