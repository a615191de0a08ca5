from nova_diskanti.cloud import drives
from nova_diskanti.cloud.providers import Providers
from nova_diskanti.model.spread import Disk, Drive

GB = drives.RESOURCE_CLASS


def summary(root, traits=(), **resources):
    return {
        "root_provider_uuid": root,
        "traits": list(traits),
        "resources": {
            name: {"capacity": capacity, "used": used}
            for name, (capacity, used) in resources.items()
        },
    }


def cloud():
    return Providers(
        {
            "a": summary("a", VCPU=(8, 2), MEMORY_MB=(100, 120)),
            "a0": summary("a", **{GB: (100, 70)}),
            "a1": summary("a", [drives.DRAINING_TRAIT], **{GB: (500, 0)}),
            "a2": summary("a", **{GB: (100, 0)}),
            "gpu0": summary("a", VGPU=(1, 0)),
            "gpu1": summary("a", VGPU=(1, 0)),
            "b": summary("b", VCPU=(8, 0)),
            "c": summary("c", VCPU=(8, 0)),
            "c0": summary("c", [drives.UNAVAILABLE_TRAIT], **{GB: (100, 0)}),
            "nfs": summary("nfs", DISK_GB=(50, 10)),
        }
    )


def test_a_host_is_what_its_tree_has_free():
    providers = cloud()
    providers.shared["a"].add("nfs")
    free = providers.free_amounts("a", ["VCPU", "MEMORY_MB", "VGPU", "DISK_GB"])
    assert free == {"VCPU": 6, "MEMORY_MB": 0, "VGPU": 2, "DISK_GB": 40}
    assert [drive.free_gb for drive in providers.drives("a")] == [30, 100]
    assert providers.in_use("a")


def test_disks_go_to_the_emptiest_open_drives():
    providers = cloud()
    assert providers.drives_at("a", providers.choose("a", [Disk(90), Disk(30)])) == [
        "a2",
        "a0",
    ]
    assert providers.choose("a", [Disk(40)] * 2) is None
    assert providers.choose("a", [Disk(1)] * 3) is None


def test_no_drives_is_not_the_same_as_no_open_drives():
    assert cloud().choose("b", [Disk(900)]) == (0,)
    assert cloud().choose("c", [Disk(1)]) is None


def test_only_an_empty_drive_of_a_newer_driver_can_be_dedicated():
    def drive(capacity, used, **more):
        return summary(
            "a", [drives.class_trait("ssd")], **{GB: (capacity, used)}, **more
        )

    alone = drives.DEDICATED_CLASS
    providers = Providers(
        {
            "a": summary("a", VCPU=(8, 0)),
            "a0-older": drive(50, 0),
            "a1-shared": drive(50, 1, **{alone: (1, 0)}),
            "a2-grown": drive(90, 50, **{alone: (1, 1)}),
            "a3-empty": drive(50, 0, **{alone: (1, 0)}),
        }
    )
    assert providers.drives("a") == [
        Drive(50, "ssd", in_use=True),
        Drive(49, "ssd", in_use=True),
        Drive(0, "ssd", in_use=True, dedicated=True),
        Drive(50, "ssd"),
    ]
    disk = Disk(5, "ssd", dedicated=True)
    assert providers.planned("a", ["a3"], [disk]) == ["a3-empty"]
    assert providers.planned("a", ["a1"], [disk]) is None
    assert providers.planned("a", ["a3"], [Disk(5, "hdd")]) is None

    providers.book({"allocations": {"a3-empty": {"resources": {GB: 1}}}})
    assert providers.choose("a", [disk]) is None


def test_a_shared_provider_is_booked_once_for_all_its_hosts():
    def on(node):
        held = {node: {"VCPU": 1}, "nfs": {"DISK_GB": 30}}
        return {"allocations": {p: {"resources": r} for p, r in held.items()}}

    before = cloud()
    after = before.copy()
    after.book(on("b"))
    assert (after.fits(on("c")), after.in_use("b")) == (False, True)
    assert (before.fits(on("c")), before.in_use("b")) == (True, False)


def test_a_drives_name_gives_back_its_id():
    name = drives.provider_name("node", "wwn-1")
    assert drives.drive_id("node", name) == "wwn-1"
    assert drives.drive_id("other", name) is None
