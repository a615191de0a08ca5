"""The scheduler's notifications of one request, legacy and versioned."""

from typing import Any

from nova.compute import utils
from nova.objects.fields import NotificationAction, NotificationPhase


class Notifications:
    """As in Nova, a request for which Placement has no candidate sends none."""

    def __init__(self, notifier: Any, context: Any, spec: Any) -> None:
        self._notifier = notifier
        self._context = context
        self._spec = spec
        self._started = False

    def start(self) -> None:
        """Notify once, however often the request is planned."""
        if not self._started:
            self._send(NotificationPhase.START)
            self._started = True

    def end(self) -> None:
        # The second copy of a message gets its answer without being planned.
        self.start()
        self._send(NotificationPhase.END)

    def _send(self, phase: str) -> None:
        self._notifier.info(
            self._context,
            f"scheduler.select_destinations.{phase}",
            {"request_spec": self._spec.to_legacy_request_spec_dict()},
        )
        utils.notify_about_scheduler_action(
            context=self._context,
            request_spec=self._spec,
            action=NotificationAction.SELECT_DESTINATIONS,
            phase=phase,
        )
