"""The public APIs, reached with the credentials that nova.conf has for Placement."""

from collections.abc import Sequence

from keystoneauth1 import exceptions, loading
from openstack.config import cloud_region
from oslo_config import cfg

from nova_diskanti import conf
from nova_diskanti.cloud.api import Api, ApiError
from nova_diskanti.exception import InvalidProblem


def from_files(paths: Sequence[str]) -> Api:
    """Read the files as Nova would, on a machine that need not have Nova."""
    options = cfg.ConfigOpts()
    conf.register_opts(options)
    try:
        options([f"--config-file={path}" for path in paths], default_config_dirs=[])
        return from_conf(options)
    except (cfg.Error, ApiError, OSError, ValueError) as error:
        raise InvalidProblem(f"--config-file: {error}") from None


def from_conf(options: cfg.ConfigOpts) -> Api:
    """Use the section that ``[diskanti_consolidator] auth_section`` names."""
    section = options.diskanti_consolidator.auth_section
    for name in (section, "placement"):
        if name not in options:
            loading.register_session_conf_options(options, name)
            loading.register_adapter_conf_options(options, name)
    loading.register_auth_conf_options(options, section)
    try:
        auth = loading.load_auth_from_conf_options(options, section)
    except exceptions.ClientException as error:
        raise ApiError(f"auth_section: [{section}]: {error}") from None
    if auth is None:
        raise ApiError(
            f"auth_section: [{section}] has no auth_type; set it, or name a section "
            "with credentials in [diskanti_consolidator] auth_section"
        )
    region = cloud_region.from_session(
        loading.load_session_from_conf_options(options, section, auth=auth),
        region_name=options[section].get("region_name"),
        interface=options[section].get("valid_interfaces") or ["internal", "public"],
        compute_endpoint_override=options.diskanti_consolidator.compute_endpoint,
        placement_endpoint_override=options.placement.endpoint_override,
    )
    return Api(region)
