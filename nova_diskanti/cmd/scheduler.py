"""nova-diskanti-scheduler, which runs in place of nova-scheduler."""

import sys
from typing import Any

_MANAGER = "nova_diskanti.scheduler.manager.DiskantiManager"


def main() -> None:
    try:
        # This import comes first: it chooses threads or eventlet, by Nova's own rule.
        from nova.cmd import scheduler as stock
    except ModuleNotFoundError as error:
        # Without Nova, the compute driver's one file still makes a package "nova".
        if error.name not in ("nova", "nova.cmd"):
            raise
        sys.exit("nova-diskanti-scheduler needs Nova: install nova-diskanti[nova].")

    from nova import config
    from oslo_config import cfg
    from oslo_log import log as logging

    from nova_diskanti import conf
    from nova_diskanti.cloud import release
    from nova_diskanti.exception import DiskantiError

    conf.register_opts(cfg.CONF)
    config.parse_args(sys.argv)
    logging.setup(cfg.CONF, "nova")
    try:
        # Before the rest is imported, which is where a new release would break it.
        release.require_tested()
        # oslo.config checks a value when it is first read, which may be in a batch.
        dict(cfg.CONF.diskanti)
        _serve(stock)
    except release.UntestedNova as error:
        sys.exit(f"nova-diskanti-scheduler: {error}.")
    except DiskantiError as error:
        sys.exit(f"nova.conf, section [diskanti]: {error}")
    except cfg.ConfigFileValueError as error:
        sys.exit(f"nova.conf: {error}")


def _serve(stock: Any) -> None:
    from nova import objects, service, version
    from nova.scheduler import rpcapi
    from nova.scheduler.client import report
    from oslo_reports import guru_meditation_report, opts

    from nova_diskanti.scheduler import metrics

    metrics.require_ports()
    _widen_rpc_pool(stock.CONF)
    objects.register_all()
    opts.set_defaults(stock.CONF)
    objects.Service.enable_min_version_cache()
    guru_meditation_report.TextGuruMeditation.setup_autorun(version, conf=stock.CONF)

    server = service.Service.create(
        binary="nova-scheduler", topic=rpcapi.RPC_TOPIC, manager=_MANAGER
    )

    # Thread pools do not survive the fork that follows.
    if hasattr(stock, "thread_pool_factory"):
        stock.thread_pool_factory.reset_all_executors()
    else:  # Nova 33
        stock.utils.destroy_scatter_gather_executor()
        stock.utils.destroy_default_executor()
    # Nor may the workers share the connection on which Placement was tried.
    report.PLACEMENTCLIENT = None

    # Nova's default is a process for each CPU, which would split every burst.
    service.serve(server, workers=stock.CONF.scheduler.workers or 1)
    service.wait()


def _widen_rpc_pool(options: Any) -> None:
    """Add a thread for each queued request, so that some are free to refuse more.

    A call that has no thread waits unseen and sends no heartbeats, so its caller
    times out instead of getting a refusal.
    """
    from oslo_messaging import opts

    name = "executor_thread_pool_size"
    options.register_opts(
        o for _, some in opts.list_opts() for o in some if o.name == name
    )
    options.set_override(name, options[name] + options.diskanti.max_queue_size)
