"""Carrying out a plan, a few servers at a time."""

from collections.abc import Callable
from concurrent import futures

from nova_diskanti.cloud.api import Api
from nova_diskanti.exception import DiskantiError
from nova_diskanti.recovery import report
from nova_diskanti.recovery.plan import Action, Plan, Recovery
from nova_diskanti.recovery.steps import Steps

#: A guest that has lost its root takes Nova's whole shutdown_timeout to stop.
_AT_ONCE = 4


def apply(plan: Plan, api: Api, say: Callable[[str], None]) -> report.Results:
    """One server's failure does not hold up the others."""

    def recover(one: Recovery) -> str | None:
        steps = Steps(api, plan.host, one, lambda s: say(f"{report.title(one)}: {s}"))
        try:
            steps.run()
        except DiskantiError as error:
            return str(error)
        return None

    for server in plan.deleted:
        plan.host.end(server)
    due = {r.server.uuid: r for r in plan.recoveries if r.action is not Action.NONE}
    pool = futures.ThreadPoolExecutor(_AT_ONCE)
    try:
        return dict(zip(due, pool.map(recover, due.values()), strict=True))
    finally:
        # After Ctrl-C, a second run finishes what is under way.
        pool.shutdown(wait=False, cancel_futures=True)
