"""Making a tooz coordinator that fails promptly, and errors that hold no password."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qs, parse_qsl, unquote, urlsplit

from stevedore.exception import NoMatches
from tooz import coordination

from nova_diskanti.exception import DiskantiError


def coordinator(
    url: str, member: bytes, defaults: Mapping[str, str] | None = None
) -> coordination.CoordinationDriver:
    """Return a coordinator, not started. Options in the URL override ``defaults``."""
    if not _is_well_formed(url):
        raise DiskantiError(
            "it is not like redis://:PASSWORD@HOST:PORT; check the port, and that "
            "the password has none of / ? # [ ]"
        )
    parts = urlsplit(url)
    given = parse_qs(parts.query)
    options: dict[str, Any] = {
        name: value for name, value in (defaults or {}).items() if name not in given
    }
    try:
        made = coordination.get_coordinator(url, member, **options)
    except NoMatches:
        raise DiskantiError(
            f"tooz has no driver {parts.scheme!r}; name one such as redis"
        ) from None
    except ImportError as error:
        raise DiskantiError(
            f"tooz cannot load its driver {parts.scheme!r}: {error}; install the "
            "driver's extra, as in tooz[redis]"
        ) from None
    except Exception as error:  # Each driver has its own errors for a bad option.
        raise DiskantiError(f"{cause(error, url)}; check its options") from None
    if parts.scheme == "redis":
        _disable_client_retries(made)
    return made


def cause(error: Exception, url: str) -> str:
    """Return the error's text without the URL's passwords."""
    text = str(error).rstrip(".") or type(error).__name__
    if not _is_well_formed(url):
        return text  # coordinator() gives such a URL to no driver.
    parts = urlsplit(url)
    secrets = [value for name, value in parse_qsl(parts.query) if "password" in name]
    if parts.password:
        secrets += [parts.password, unquote(parts.password)]
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _is_well_formed(url: str) -> bool:
    """Refuse a URL whose password a driver would quote as a port or a path."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return False
    names = [pair.partition("=")[0] for pair in parts.query.split("&")]
    if parts.netloc and "@" in "".join([parts.path, parts.fragment, *names]):
        return False
    hosts = parts.netloc.rpartition("@")[2].split(",")
    return url.lower().startswith(f"{parts.scheme}:/") and all(
        re.fullmatch(r"(\[.*\]|[^:]*)(:\d*)?", host) for host in hosts
    )


def _disable_client_retries(driver: Any) -> None:
    """Leave retries to tooz, which makes 15 without a pause.

    Within each, redis-py makes its own with pauses, so that one call takes a minute
    to find a closed port. No option of tooz's reaches that setting.
    """
    from redis.backoff import NoBackoff
    from redis.retry import Retry

    make = driver._make_client

    def make_client(*args: Any, **kwargs: Any) -> Any:
        client = make(*args, **kwargs)
        client.set_retry(Retry(NoBackoff(), 0))
        return client

    driver._make_client = make_client
