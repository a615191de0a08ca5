"""An administrator's clouds.yaml for the embedded cloud.

The commands and the consolidator then reach it as they reach a real cloud.
"""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import webob.dec  # noqa: F401  (nova.api.wsgi uses it without importing it)
import yaml
from nova.api import wsgi
from wsgi_intercept import interceptor

#: The cloud's name in that file.
CLOUD = "embedded"
#: Requests to it are answered inside the process.
_COMPUTE = "http://compute.invalid"


def compute_app(project_id: str) -> Callable[..., Any]:
    """Return the compute API, taking every caller for an administrator."""
    nova = wsgi.Loader().load_app("osapi_compute")

    def app(environ: dict[str, Any], start_response: Callable[..., Any]) -> Any:
        # There is no Keystone to turn the token into these.
        environ["HTTP_X_AUTH_USER"] = environ["HTTP_X_USER_ID"] = "admin"
        environ["HTTP_X_AUTH_PROJECT_ID"] = project_id
        environ["HTTP_X_ROLES"] = "admin,member,reader"
        return nova(environ, start_response)

    return app


@contextlib.contextmanager
def administrator(project_id: str, placement_url: str) -> Iterator[None]:
    """Make :data:`CLOUD` the only cloud that openstacksdk knows."""
    app = compute_app(project_id)
    entry = {
        "auth_type": "admin_token",
        "auth": {"token": "admin", "endpoint": _COMPUTE},
        "compute_endpoint_override": f"{_COMPUTE}/v2.1",
        "placement_endpoint_override": placement_url,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ),
        interceptor.RequestsInterceptor(lambda: app, url=_COMPUTE),
    ):
        path = Path(folder, "clouds.yaml")
        path.write_text(yaml.dump({"clouds": {CLOUD: entry}}))
        # The user's own cloud must never be what the demo consolidates.
        for name in [name for name in os.environ if name.startswith("OS_")]:
            del os.environ[name]
        os.environ.update(OS_CLIENT_CONFIG_FILE=str(path), OS_CLOUD=CLOUD)
        yield
