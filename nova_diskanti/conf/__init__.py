"""Our sections of nova.conf. Importing this needs no Nova."""

from oslo_config import cfg

from nova_diskanti.conf import compute, consolidator, scheduler, weigher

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


def register_opts(conf: cfg.ConfigOpts) -> None:
    for group, opts in list_opts():
        conf.register_opts(opts, group=group)


def list_opts() -> list[tuple[cfg.OptGroup, list[cfg.Opt]]]:
    """Return the options, for oslo-config-generator."""
    opts = [*scheduler.OPTS, *weigher.OPTS, *compute.OPTS, _ALLOW_UNTESTED]
    return [(GROUP, opts), (consolidator.GROUP, list(consolidator.OPTS))]
