"""Nova promises nothing about what the driver overrides and calls: pin it."""

import inspect
import re
from pathlib import Path

import pytest
from nova.virt.libvirt import imagebackend
from nova.virt.libvirt.driver import LibvirtDriver
from nova.virt.libvirt.volume import remotefs

from nova_diskanti.compute import driver, images, transport

#: Nova 34's parameters. One in brackets is not in Nova 33.
PINNED = {
    LibvirtDriver: {
        "__init__": "virtapi read_only",
        "_cleanup_remote_migration": "dest inst_base inst_base_resize shared_storage",
        "_create_image": (
            "context instance disk_mapping injection_info suffix disk_images "
            "block_device_info fallback_from_host ignore_bdi_for_swap"
        ),
        "_create_images_and_backing": (
            "context instance instance_dir disk_info fallback_from_host"
        ),
        "_destroy": "instance",
        "_disk_raw_to_qcow2": "path",
        "_get_disk_over_committed_size_total": "",
        "_get_existing_domain_xml": (
            "instance network_info block_device_info share_info"
        ),
        "_get_guest_xml": (
            "context instance network_info disk_info image_meta rescue "
            "block_device_info mdevs accel_info share_info [old_guest]"
        ),
        "_get_instance_disk_info": "instance block_device_info",
        "_get_instance_disk_info_from_config": "guest_config block_device_info",
        "_get_local_gb_info": "",
        "_hard_reboot": (
            "context instance network_info share_info block_device_info accel_info"
        ),
        "_live_migration_operation": (
            "context instance dest block_migration migrate_data guest device_names"
        ),
        "_soft_reboot": "instance",
        "_swap_volume": "guest disk_dev conf resize_to",
        "_try_fetch_image_cache": (
            "image fetch_func context filename image_id instance size "
            "fallback_from_host"
        ),
        "check_can_live_migrate_source": (
            "context instance dest_check_data block_device_info"
        ),
        "check_source_migrate_data_at_dest": (
            "ctxt instance migrate_data migration limits allocs"
        ),
        "cleanup": (
            "context instance network_info block_device_info destroy_disks "
            "migrate_data destroy_vifs destroy_secrets"
        ),
        "cleanup_host": "host",
        "confirm_migration": "context migration instance network_info",
        "default_device_names_for_instance": (
            "instance root_device_name block_device_lists"
        ),
        "delete_instance_files": "instance",
        "destroy": (
            "context instance network_info block_device_info destroy_disks "
            "destroy_secrets"
        ),
        "finish_migration": (
            "context migration instance disk_info network_info image_meta "
            "resize_instance allocations block_device_info power_on [share_info]"
        ),
        "finish_revert_migration": (
            "context instance network_info migration block_device_info power_on "
            "[share_info]"
        ),
        "get_available_resource": "nodename",
        "init_host": "host",
        "manage_image_cache": "context all_instances",
        "migrate_disk_and_power_off": (
            "context instance dest flavor network_info block_device_info timeout "
            "retry_interval"
        ),
        "post_live_migration_at_destination": (
            "context instance network_info block_migration block_device_info"
        ),
        "power_off": "instance timeout retry_interval",
        "rebuild": (
            "context instance image_meta injected_files admin_password allocations "
            "bdms detach_block_devices attach_block_devices network_info evacuate "
            "block_device_info preserve_ephemeral accel_uuids reimage_boot_volume"
        ),
        "rollback_live_migration_at_destination": (
            "context instance network_info block_device_info destroy_disks migrate_data"
        ),
        "snapshot": "context instance image_id update_task_state",
        "spawn": (
            "context instance image_meta injected_files admin_password allocations "
            "network_info block_device_info power_on accel_info"
        ),
        "suspend": "context instance",
        "unrescue": "context instance",
        "update_provider_tree": "provider_tree nodename allocations",
    },
    imagebackend.Flat: {
        "_can_fallocate": "",
        "_get_driver_format": "",
        "cache": "fetch_func filename size safe args kwargs",
        "create_image": "prepare_template base size safe args kwargs",
    },
    imagebackend.Backend: {
        "__init__": "use_cow",
        "by_libvirt_path": "instance path image_type",
    },
    remotefs.RsyncDriver: {
        "remove_dir": "host dst on_execute on_completion",
        "remove_file": "host dst on_execute on_completion",
    },
}
OURS = {
    LibvirtDriver: [driver.Driver],
    imagebackend.Flat: [images.Flat, images.Qcow2],
    imagebackend.Backend: [images.Backend],
    remotefs.RsyncDriver: [transport.Rsync],
}


def parameters(function):
    return list(inspect.signature(function).parameters.values())


def relied_on(parent):
    """The parent's methods that we override, and the private ones that we call."""
    classes = [
        c for our in OURS[parent] for c in our.__mro__ if "diskanti" in c.__module__
    ]
    source = "".join(Path(inspect.getfile(c)).read_text() for c in classes)
    names = {name for c in classes for name in vars(c) if "__" not in name}
    names |= set(re.findall(r"self\.(_\w+)\(", source))
    if any("__init__" in vars(c) for c in classes):
        names.add("__init__")
    return {name for name in names if inspect.isfunction(getattr(parent, name, None))}


@pytest.mark.parametrize("parent", PINNED, ids=lambda parent: parent.__name__)
def test_novas_signatures_are_those_the_driver_was_written_for(parent):
    assert relied_on(parent) == PINNED[parent].keys()
    for name, pinned in PINNED[parent].items():
        found = " ".join(p.name for p in parameters(getattr(parent, name)))
        nova_34, nova_33 = re.sub(r"[][]", "", pinned), re.sub(r" \[\w+]", "", pinned)
        assert found.removeprefix("self").strip() in (nova_34, nova_33), name


@pytest.mark.parametrize("parent", PINNED, ids=lambda parent: parent.__name__)
def test_our_overrides_take_novas_parameters_by_their_names(parent):
    for name in PINNED[parent]:
        named = [p for p in parameters(getattr(parent, name)) if "*" not in str(p)]
        theirs = [p.name for p in named if p.name != "self"]
        for our in OURS[parent]:
            if hasattr(our, name):
                signature = inspect.signature(getattr(our, name))
                signature.bind_partial(**dict.fromkeys(theirs))
