"""The host's side of ``cloud.host_calls``."""

import functools
from collections.abc import Callable
from typing import Any

from nova import exception
from oslo_log import log as logging

from nova_diskanti.cloud.host_calls import REFUSED, RESULT
from nova_diskanti.compute.errors import explain
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)


def for_administrators(method: Callable[..., Any]) -> Callable[..., dict[str, Any]]:
    """Have an endpoint's method refuse other callers, and give errors as refusals."""

    @functools.wraps(method)
    def answer(self: Any, context: Any, **arguments: Any) -> dict[str, Any]:
        if not context.is_admin:
            LOG.warning(
                "Refused the call %s from user %s, who is not an administrator.",
                method.__name__,
                context.user_id,
            )
            return {REFUSED: "Only an administrator may ask for this."}
        try:
            return {RESULT: method(self, context, **arguments)}
        except (DiskantiError, OSError, exception.NovaException) as error:
            LOG.info("Refused the call %s. %s", method.__name__, explain(error))
            return {REFUSED: explain(error)}

    return answer
