"""Making Nova's configuration, databases and objects usable in this process."""

import os
from collections.abc import Sequence

from oslo_config import cfg

from nova_diskanti import conf
from nova_diskanti.cloud import release
from nova_diskanti.exception import DiskantiError


def use_threads() -> None:
    """Call this, or configure(), before importing any module that imports Nova."""
    try:
        from nova import monkey_patch
    except ImportError:
        raise DiskantiError(
            "working on a live cloud needs Nova: install nova-diskanti[nova]"
        ) from None
    # Under eventlet a solve would stop the heartbeats that keep our lock.
    os.environ["OS_NOVA_DISABLE_EVENTLET_PATCHING"] = "true"
    monkey_patch.patch(backend="threading")


def configure(
    config_files: Sequence[str], argv: Sequence[str] = (), any_release: bool = False
) -> None:
    """Read nova.conf, from its usual places if no file is named."""
    use_threads()

    import oslo_messaging as messaging
    from nova import config, objects

    conf.register_opts(config.CONF)
    try:
        config.parse_args(["nova-diskanti", *argv], list(config_files) or None)
    except cfg.Error as error:
        raise DiskantiError(str(error)) from None
    except messaging.MessagingException as error:
        raise DiskantiError(
            f"a transport_url is unusable: {error}; correct it in nova.conf"
        ) from None
    if not config.CONF.api_database.connection:
        raise DiskantiError(
            "found no [api_database] connection: give a controller's nova.conf "
            "with --config-file"
        )
    if not any_release:
        release.require_tested()
    objects.register_all()
