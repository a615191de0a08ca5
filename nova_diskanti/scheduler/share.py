"""The share of the hosts that this scheduler prefers, when there are several."""

import contextlib
import functools
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace

from oslo_log import log as logging
from tooz import coordination as tooz
from tooz.partitioner import Partitioner

from nova_diskanti.cloud import coordination
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

#: A silent member stays in the group this long, unless the URL sets a timeout.
MEMBERSHIP_SECONDS = 10
#: Between heartbeats, each with a reading of the group. A shorter timeout cuts it.
POLL_SECONDS = 1.0
#: The longest that a dead member's share has no owner, if the back end is prompt.
TAKEOVER_SECONDS = MEMBERSHIP_SECONDS + POLL_SECONDS
#: Between attempts to join.
RETRY_SECONDS = 2.0
#: The longest that stop() waits for the back end.
STOP_SECONDS = 2.0

_GROUP = b"nova-diskanti-schedulers"
# Points on the ring for each member. The standard deviation of one of two shares is
# 0.8% of the hosts, against 6% with tooz's 32.
_PARTITIONS = 2048
_DEFAULTS = {
    "timeout": str(MEMBERSHIP_SECONDS),
    "socket_timeout": "3",
    "socket_connect_timeout": "3",
    # tooz's own worker thread would delay the exit while the back end hangs.
    "executor": "synchronous",
}


def require_usable(url: str | None) -> None:
    """Raise DiskantiError for a URL that cannot work even with its back end up."""
    if not url:
        return
    try:
        driver = type(coordination.coordinator(url, b"check", _DEFAULTS))
        if driver.join_group is tooz.CoordinationDriver.join_group:
            raise DiskantiError(
                f"tooz's {driver.__name__} has no group membership; name a back end "
                "that has, such as redis"
            )
    except DiskantiError as error:
        raise DiskantiError(
            f"[diskanti] coordination_url is unusable: {error}"
        ) from None


@dataclass(frozen=True)
class _View:
    members: frozenset[bytes] = frozenset()
    owns: Callable[[str], bool] | None = None
    #: When the others may count this member as dead, by time.monotonic().
    expires: float = 0.0


class Share:
    """Make it before the service forks, and start it in each worker."""

    def __init__(self, url: str | None) -> None:
        self._url = url
        self._member: _Member | None = None

    def start(self) -> None:
        """Join the group in the background."""
        if self._url and self._member is None:
            self._member = _Member(self._url)
            self._member.thread.start()

    def stop(self) -> None:
        """Leave the group, within STOP_SECONDS."""
        member, self._member = self._member, None
        if member is not None:
            member.stopping.set()
            member.thread.join(STOP_SECONDS)

    @property
    def members(self) -> int:
        """The schedulers in the group: 1 when alone, unset or cut off."""
        return len(self._view().members) or 1

    @property
    def owns(self) -> Callable[[str], bool] | None:
        """Whether a compute node's UUID is ours: None when alone, unset or cut off.

        It is the same object until the membership changes, and does no I/O.
        """
        return self._view().owns

    def _view(self) -> _View:
        member = self._member
        view = member.view if member else _View()
        return view if time.monotonic() < view.expires else _View()


class _Member:
    """The thread that stays in the group, and its latest view of it."""

    def __init__(self, url: str) -> None:
        self._url = url
        self._id = uuid.uuid4().hex.encode()
        self._cut_off = False
        self.view = _View()
        self.stopping = threading.Event()
        self.thread = threading.Thread(
            target=self._run, name="diskanti-share", daemon=True
        )

    def _run(self) -> None:
        while not self.stopping.is_set():
            with contextlib.ExitStack() as stack:
                try:
                    coordinator = coordination.coordinator(
                        self._url, self._id, _DEFAULTS
                    )
                    coordinator.start()
                    stack.callback(_leave, coordinator)
                    self._join(coordinator)
                    while not self.stopping.wait(self._poll(coordinator)):
                        pass
                except Exception as error:  # tooz passes on its clients' errors.
                    self._lose(error)
            self.stopping.wait(RETRY_SECONDS)

    def _join(self, coordinator: tooz.CoordinationDriver) -> None:
        try:
            coordinator.join_group_create(_GROUP)
        except tooz.MemberAlreadyExist:
            # The entry from before an outage may be tied to that connection's lease.
            coordinator.leave_group(_GROUP).get()
            coordinator.join_group_create(_GROUP)

    def _poll(self, coordinator: tooz.CoordinationDriver) -> float:
        """Beat, read the group, and return the seconds to wait."""
        began = time.monotonic()
        timeout = coordinator.heartbeat() or MEMBERSHIP_SECONDS
        view = self.view
        if coordinator.get_members(_GROUP).get() != view.members:
            view = self._partition(coordinator)
            LOG.info("Schedulers that share the hosts: %d", len(view.members))
        self.view = replace(view, expires=began + timeout)
        if self._cut_off:
            self._cut_off = False
            LOG.info("The back end of [diskanti] coordination_url works again.")
        return max(0.0, began + min(POLL_SECONDS, timeout / 3) - time.monotonic())

    def _partition(self, coordinator: tooz.CoordinationDriver) -> _View:
        """Return a view on a new partitioner, which never changes.

        One that follows the group changes its ring in place, and never learns of a
        member that joined while it was being made.
        """
        partitioner = None
        while partitioner is None:
            # Raised if a member leaves meanwhile.
            with contextlib.suppress(tooz.MemberNotJoined):
                partitioner = Partitioner(coordinator, _GROUP, _PARTITIONS)
        partitioner.stop()
        members = frozenset(partitioner.ring.nodes)
        if self._id not in members:
            raise DiskantiError("the back end no longer lists this scheduler")
        if len(members) == 1:
            return _View(members)
        owns = functools.partial(partitioner.belongs_to_member, member_id=self._id)
        return _View(members, functools.cache(owns))

    def _lose(self, error: Exception) -> None:
        self.view = _View()
        if not self._cut_off and not self.stopping.is_set():
            LOG.warning(
                "This scheduler is cut off from the group of schedulers: %s. It uses "
                "all hosts alike until it rejoins, so more claims may conflict. If "
                "this lasts, check [diskanti] coordination_url and its back end.",
                coordination.cause(error, self._url),
            )
        self._cut_off = True


def _leave(coordinator: tooz.CoordinationDriver) -> None:
    # If this fails, the membership expires.
    with contextlib.suppress(Exception):
        coordinator.stop()
