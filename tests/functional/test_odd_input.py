"""What people type is forgiven, and what is wrong harms nobody else."""

import types

import pytest
from nova import exception
from nova.api.validation.extra_specs import validators

from nova_diskanti.cloud import disks

from . import stock
from .base import ROOT, blank, host_of, refused
from .probes import batches


@pytest.mark.parametrize(
    "spell",
    [str, str.upper, str.title, " {} ".format, lambda text: text.replace(":", " : ")],
)
def test_the_api_and_the_scheduler_read_extra_specs_alike(spell):
    right = {"diskanti:policy": "spread-ephemeral", "diskanti:ephemeral_disks": "+2"}
    specs = {spell(key): spell(value) for key, value in right.items()}
    flavor = types.SimpleNamespace(
        root_gb=10, ephemeral_gb=40, swap=0, extra_specs=specs
    )

    assert disks.layout(flavor).sizes == (30, 20)
    for key, value in specs.items():
        validators.validate(key, value)
        with pytest.raises(exception.ValidationError, match="'wrong'"):
            validators.validate(key, "wrong")
    with pytest.raises(exception.ValidationError, match="valid extra spec"):
        validators.validate(spell("diskanti:polcy"), "spread")
    validators.validate(spell("diskantic:policy"), "someone else's")


@pytest.mark.parametrize(
    ("key", "right", "wrong"),
    [
        ("root_class", " NVMe ", "ssd,hdd"),
        ("ephemeral_class", "fast_1 , any", "fast ssd"),
        ("root_dedicated", "True", "alone"),
        ("ephemeral_dedicated", "no, Yes", "true,"),
        ("anti_affinity", "Rack", "row"),
    ],
)
def test_the_api_checks_classes_dedication_and_racks(key, right, wrong):
    validators.validate(f"diskanti:{key}", right)
    with pytest.raises(exception.ValidationError, match="not of the format"):
        validators.validate(f"diskanti:{key}", wrong)


@pytest.mark.whole_reading
def test_odd_requests_fail_alone_in_a_batch(start_cloud):
    # The filter's lines are left in nova.conf, as after a change to the service.
    cloud = start_cloud(config={"filter_scheduler": stock.documented()})
    cloud.host("tiny-cost", drives=[50, 50], vcpus=1, cost="1e-300")
    cloud.host("top-cost", cost="1E9")
    bad = {"diskanti:cost": "nan", "diskanti:flavors": " , ", "diskanti:": "?"}
    cloud.add_aggregate("bad", ["tiny-cost", "top-cost"], bad)
    cloud.add_flavor("db", ephemeral_gb=40, specs={" DISKANTI:Policy": "SPREAD "})
    cloud.api.microversion = "2.85"  # The last that checks no extra spec.
    cloud.add_flavor("bad", specs={"diskanti:ephemeral_disks": "\N{SUPERSCRIPT TWO}"})
    cloud.api.microversion = "latest"

    def mapping(*blanks):
        return {"flavor": "db", "block_device_mapping_v2": [ROOT, *blanks]}

    unsized = {key: value for key, value in blank(1).items() if key != "volume_size"}
    invalid = cloud.create("bad")
    crumbs, whole, plain = cloud.batch(
        mapping(*[blank(1)] * 20), mapping(unsized), {"flavor": "db"}
    )

    assert "ephemeral_disks='²'" in cloud.built(invalid)["fault"]["message"]
    assert refused(crumbs)
    assert [cloud.sizes(whole), cloud.sizes(plain)] == [[10, 40]] * 2
    assert {host_of(whole), host_of(plain)} <= {"tiny-cost", "top-cost"}
    assert [(line["placed"], line["driver"]) for line in batches(cloud)] == [
        ("2", "comb")
    ]
