"""nova-diskanti-scheduler, which runs in place of nova-scheduler."""

import sys

_MANAGER = "nova_diskanti.scheduler.manager.DiskantiManager"


def main() -> None:
    try:
        # First of all: this import settles threads or eventlet, by Nova's own rule.
        from nova.cmd import scheduler as stock
    except ModuleNotFoundError as error:
        # Without Nova, the compute driver's one file still makes a package "nova".
        if error.name not in ("nova", "nova.cmd"):
            raise
        sys.exit("nova-diskanti-scheduler needs Nova: install nova-diskanti[nova].")

    from nova import config, objects, service, version
    from nova.scheduler import rpcapi
    from oslo_log import log as logging
    from oslo_reports import guru_meditation_report, opts

    from nova_diskanti import conf
    from nova_diskanti.exception import DiskantiError

    conf.register_opts(stock.CONF)
    config.parse_args(sys.argv)
    logging.setup(stock.CONF, "nova")
    objects.register_all()
    opts.set_defaults(stock.CONF)
    objects.Service.enable_min_version_cache()
    guru_meditation_report.TextGuruMeditation.setup_autorun(version, conf=stock.CONF)

    try:
        server = service.Service.create(
            binary="nova-scheduler", topic=rpcapi.RPC_TOPIC, manager=_MANAGER
        )
    except DiskantiError as error:
        sys.exit(f"nova.conf, section [diskanti]: {error}")

    # Thread pools do not survive the fork that follows.
    if hasattr(stock, "thread_pool_factory"):
        stock.thread_pool_factory.reset_all_executors()
    else:  # Nova 33
        stock.utils.destroy_scatter_gather_executor()
        stock.utils.destroy_default_executor()

    # Nova's default is a process for each CPU, which would split every burst.
    service.serve(server, workers=stock.CONF.scheduler.workers or 1)
    service.wait()
