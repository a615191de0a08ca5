"""Naming a disk by its link again, in the XML of a guest whose disk has moved live.

QEMU opens the copy while the link must still name the original. So until its next
start, the running guest names the file on the drive. Every definition that is saved,
or that goes to another host, gets the link instead.
"""

from pathlib import Path
from typing import Any

from lxml import etree
from nova.virt.libvirt import guest as libvirt_guest

from nova_diskanti.compute import folder


def link_to(path: str) -> str:
    """Return the link that stands for a file on a drive; any other path as it is."""
    file = Path(path)
    if file.parent.parent.name != folder.REGISTRY or not (uuid := folder.owner(file)):
        return path
    disk = file.stem.removeprefix(f"{uuid}.")
    return str(file.parents[2] / uuid / disk)


def with_links(xml: str) -> str:
    """Return a domain's XML with each disk named by its link; unchanged if each is."""
    domain, changed = etree.fromstring(xml), False
    for source in domain.iterfind("devices/disk/source[@file]"):
        if (link := link_to(source.get("file"))) != source.get("file"):
            source.set("file", link)
            changed = True
    return etree.tostring(domain, encoding="unicode") if changed else xml


def redefine(host: Any, guest: Any) -> None:
    """Correct a guest's saved definition, which libvirt changes in a pivot."""
    xml = guest.get_xml_desc(dump_inactive=True, dump_sensitive=True)
    if (linked := with_links(xml)) != xml:
        host.write_instance_config(linked)


class LinkedGuest(libvirt_guest.Guest):
    """A guest whose XML is valid on any host."""

    def get_xml_desc(self, *args: Any, **kwargs: Any) -> str:
        return with_links(super().get_xml_desc(*args, **kwargs))
