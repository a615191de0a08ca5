"""Reading our keys from extra specs and aggregate metadata, as people type them."""

from collections.abc import Mapping

_NAMESPACE = "diskanti:"


def settings(metadata: Mapping[str, str]) -> dict[str, str]:
    """Return the ``diskanti:`` entries without that prefix, case or padding."""
    found = {}
    for key, value in sorted(metadata.items()):
        name = "".join(key.split()).casefold()
        if name.startswith(_NAMESPACE):
            found[name.removeprefix(_NAMESPACE)] = str(value).strip().casefold()
    return found
