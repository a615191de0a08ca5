"""How the compute API shows that a cell's database does not answer.

It gives a few fields of that cell's servers and services, with the status UNKNOWN.
It leaves out its migrations, and its servers from filtered lists, without a sign.
"""

from nova_diskanti.cloud.api import Api, ApiError, Json


class CellDown(ApiError):
    """What was asked for is in a cell that is down."""


def server(api: Api, uuid: str) -> Json:
    """Return a server's whole record, or raise CellDown."""
    found: Json = api.get("compute", f"/servers/{uuid}")["server"]
    if "OS-EXT-STS:task_state" not in found:
        raise CellDown(f"the cell of server {uuid} is down; restore its database")
    return found


def services(api: Api) -> list[Json]:
    """Return the compute services, those of a cell that is down among them."""
    return list(api.get("compute", "/os-services", binary="nova-compute")["services"])


def hosts(found: list[Json]) -> list[str]:
    """Return the hosts of those compute services that are in a cell that is down."""
    return sorted(one["host"] for one in found if one["status"] == "UNKNOWN")
