"""A plan as JSON."""

import json
from typing import Any

from nova_diskanti.model import Plan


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
    body = ",\n".join(f' "{name}": {_text(value)}' for name, value in sections.items())
    return f"{{\n{body}\n}}"


def _text(value: Any) -> str:
    if isinstance(value, list) and value:
        return "[\n  " + ",\n  ".join(map(json.dumps, value)) + "\n ]"
    whole = isinstance(value, float) and value.is_integer()
    return json.dumps(int(value) if whole else value)
