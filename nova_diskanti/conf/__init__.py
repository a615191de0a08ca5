"""Our sections of nova.conf. Importing this needs no Nova."""

from oslo_config import cfg

from nova_diskanti.conf import backends, compute, consolidator, scheduler, weigher

GROUP = cfg.OptGroup(
    "diskanti",
    title="Diskanti options",
    help="Options of nova-diskanti-scheduler and of the compute driver.",
)
_ALLOW_UNTESTED = cfg.BoolOpt(
    "allow_untested_nova",
    default=False,
    help="Run beside a release of Nova that nova-diskanti has not been tested with. "
    "It overrides private methods of Nova, so a change there can misplace or lose "
    "disks. Try such a release on a test cloud first.",
)
_OPTS = (*scheduler.OPTS, *weigher.OPTS, *backends.OPTS, *compute.OPTS, _ALLOW_UNTESTED)


def register_opts(conf: cfg.ConfigOpts) -> None:
    conf.register_group(GROUP)
    conf.register_opts(_OPTS, group=GROUP)
    conf.register_group(consolidator.GROUP)
    conf.register_opts(consolidator.OPTS, group=consolidator.GROUP)


def list_opts() -> list[tuple[cfg.OptGroup, list[cfg.Opt]]]:
    """Return the options, for oslo-config-generator."""
    return [(GROUP, list(_OPTS)), (consolidator.GROUP, list(consolidator.OPTS))]
