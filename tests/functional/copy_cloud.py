"""A cloud whose scheduler has a copy that only the test refreshes."""

from nova import context, objects

from .base import SPREAD

CONFIG = {"diskanti": {"copy_min_hosts": 1, "copy_refresh_load": 1}}


def start(start_cloud, cells=1, **sections):
    config = sections | {"diskanti": CONFIG["diskanti"] | sections.get("diskanti", {})}
    cloud = start_cloud(config=config, cells=cells)
    cloud.take_over_refreshes()
    cloud.add_flavor("f", ephemeral_gb=10, specs=SPREAD)
    return cloud


def refresh(cloud):
    return cloud.scheduler.manager.refresher.refresh()


def change_service(cloud, host, **fields):
    """Write a service's record alone, as if Placement had not been told."""
    admin = context.get_admin_context()
    cell = objects.HostMapping.get_by_host(admin, host).cell_mapping
    with context.target_cell(admin, cell) as there:
        service = objects.Service.get_by_compute_host(there, host)
        for name, value in fields.items():
            setattr(service, name, value)
        service.save()


def toggle_trait(cloud, provider, trait):
    if trait.startswith("CUSTOM_"):
        cloud.placement_put(f"/traits/{trait}", None)
    path = f"/resource_providers/{cloud.provider(provider)['uuid']}/traits"
    body = cloud.placement_get(path)
    cloud.placement_put(path, body | {"traits": list({*body["traits"]} ^ {trait})})


def change_inventory(cloud, provider, resource, **fields):
    uuid = cloud.provider(provider)["uuid"]
    path = f"/resource_providers/{uuid}/inventories/{resource}"
    cloud.placement_put(path, cloud.placement_get(path) | fields)
