"""The releases of Nova that the tests run on, and the refusal of any other."""

from importlib import metadata

from oslo_config import cfg
from oslo_log import log as logging

from nova_diskanti import conf
from nova_diskanti.exception import DiskantiError

LOG = logging.getLogger(__name__)

TESTED = ("33", "34")


class UntestedNova(DiskantiError):
    """The installed Nova is of a release whose private methods may differ."""


def objection() -> str | None:
    """Return a message if the installed Nova is untested, and otherwise None."""
    version = metadata.version("nova")
    if version.partition(".")[0] in TESTED:
        return None
    return (
        f"Nova {version} is installed, but nova-diskanti is tested only with Nova "
        f"{' and '.join(TESTED)}"
    )


def require_tested() -> None:
    """Raise UntestedNova, unless nova.conf allows it. Call this once that is read."""
    if not (why := objection()):
        return
    conf.register_opts(cfg.CONF)
    if not cfg.CONF.diskanti.allow_untested_nova:
        raise UntestedNova(
            f"{why}; set [diskanti] allow_untested_nova = true to run it anyway"
        )
    LOG.warning("%s. Continuing, as [diskanti] allow_untested_nova is set.", why)
