"""Errors of Nova's libraries, reworded for the operator of a command."""

import contextlib
from collections.abc import Iterator

from keystoneauth1 import exceptions as auth_exceptions
from nova import exception
from openstack import exceptions as sdk_exceptions
from oslo_config import cfg
from oslo_db import exception as db_exception

from nova_diskanti.exception import DiskantiError


@contextlib.contextmanager
def named() -> Iterator[None]:
    """Raise DiskantiError, saying which service is at fault."""
    try:
        yield
    except cfg.Error as error:
        raise DiskantiError(f"nova.conf: {error}") from None
    except (
        auth_exceptions.ClientException,
        sdk_exceptions.SDKException,
        exception.ServiceUnavailable,
    ) as error:
        raise DiskantiError(
            f"Placement cannot be reached: {error}; check it, and [placement] in "
            "nova.conf"
        ) from None
    except db_exception.DBError as error:
        raise DiskantiError(
            f"Nova's database: {error}; check it, and the connection in nova.conf"
        ) from None
