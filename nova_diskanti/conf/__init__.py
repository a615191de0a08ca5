"""Our sections of nova.conf. Importing this needs no Nova."""

from oslo_config import cfg

from nova_diskanti.conf import compute, consolidator, scheduler

GROUP = cfg.OptGroup(
    "diskanti",
    title="Diskanti options",
    help="Options of nova-diskanti-scheduler and of the compute driver.",
)
_OPTS = (*scheduler.OPTS, *compute.OPTS)


def register_opts(conf: cfg.ConfigOpts) -> None:
    conf.register_group(GROUP)
    conf.register_opts(_OPTS, group=GROUP)
    conf.register_group(consolidator.GROUP)
    conf.register_opts(consolidator.OPTS, group=consolidator.GROUP)


def list_opts() -> list[tuple[cfg.OptGroup, list[cfg.Opt]]]:
    """Return the options, for oslo-config-generator."""
    return [(GROUP, list(_OPTS)), (consolidator.GROUP, list(consolidator.OPTS))]
