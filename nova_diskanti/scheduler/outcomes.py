"""The ways in which a request can end."""

import enum

from nova_diskanti.exception import DiskantiError


class Outcome(enum.StrEnum):
    """The values are the ``outcome`` labels of the metrics."""

    PLACED = "placed"
    NO_HOST = "no_host"
    QUEUE_FULL = "queue_full"
    PLACEMENT_DOWN = "placement_down"
    CLAIM_FAILED = "claim_failed"
    ABANDONED = "abandoned"
    DUPLICATE = "duplicate"
    ERROR = "error"


REASONS = {
    Outcome.NO_HOST: "There are not enough hosts available.",
    Outcome.QUEUE_FULL: "The scheduler's queue is full. Try again later.",
    Outcome.PLACEMENT_DOWN: "The Placement service is not answering. Try again later.",
    Outcome.CLAIM_FAILED: "A host was chosen, but its resources could not be claimed.",
    Outcome.ABANDONED: "The request had timed out before it could be scheduled.",
    Outcome.DUPLICATE: "The request reached the scheduler twice.",
}


class Refusal(DiskantiError):
    """A request gets no host. As in Nova, its user learns nothing about the cloud."""

    def __init__(self, outcome: Outcome, reason: str) -> None:
        super().__init__(reason)
        self.outcome = outcome
