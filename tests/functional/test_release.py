"""Beside an untested Nova, nothing starts unless nova.conf allows it."""

import pytest
from oslo_utils import importutils

from nova_diskanti.cloud import release


@pytest.fixture
def untested(cloud, monkeypatch):
    assert release.objection() is None
    version = release.metadata.version
    monkeypatch.setattr(
        release.metadata, "version", lambda n: "99.1" if n == "nova" else version(n)
    )
    return cloud


def test_each_part_refuses_until_told_otherwise(untested):
    for path, *args in (
        ("nova_diskanti.scheduler.manager.DiskantiManager",),
        ("nova.virt.diskanti.Driver", None),
        (stock_filter := "nova_diskanti.scheduler.filter.DiskantiFilter",),
    ):
        with pytest.raises(release.UntestedNova, match=r"99.1 .* allow_untested_nova"):
            importutils.import_object(path, *args)

    untested.configure({"diskanti": {"allow_untested_nova": True}})
    importutils.import_object(stock_filter)
    assert "Nova 99.1 is installed" in untested.log
