"""Restoring what Nova loses when a rebuild fails: the allocations and the image_ref.

The compute manager takes any failed rebuild for a failed evacuation, and deletes the
instance's allocations on this host. So they are saved to a file first, and restored.
The same is done for a host that restarts during an evacuation which then never ends.
"""

import contextlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nova.conf
from lxml import etree
from nova import exception, utils
from oslo_log import log as logging

from nova_diskanti.cloud.api import ApiError
from nova_diskanti.cloud.placement import Placement
from nova_diskanti.compute import folder
from nova_diskanti.compute.sweep import reread

CONF = nova.conf.CONF
LOG = logging.getLogger(__name__)


class SavedAllocations:
    def __init__(self, instances: Path) -> None:
        self._folder = instances / folder.REGISTRY / "claims"

    def save(self, uuid: str, allocations: Mapping[str, Any]) -> None:
        held = {p: {"resources": one["resources"]} for p, one in allocations.items()}
        self._folder.mkdir(exist_ok=True)
        folder.write(self._folder / f"{uuid}.json", json.dumps(held))

    def providers(self) -> set[str]:
        """Return the providers on which allocations may have to be restored."""
        found: set[str] = set()
        for file in self._folder.glob("*.json"):
            with contextlib.suppress(FileNotFoundError):
                found.update(json.loads(file.read_text()))
        return found

    def restore(self, instance: Any, node: str) -> dict[str, Any]:
        """Restore and return the saved allocations, if the instance has none here."""
        try:
            saved = json.loads((self._folder / f"{instance.uuid}.json").read_text())
        except FileNotFoundError:
            return {}
        placement = Placement()
        consumer = placement.consumer(instance.uuid)
        if node in consumer["allocations"] or node not in saved:
            return {}
        owner = {"project_id": instance.project_id, "user_id": instance.user_id}
        new = {"consumer_generation": None} | owner | consumer | {"allocations": saved}
        placement.rewrite({instance.uuid: new})
        LOG.info("Restored the allocations that Nova had deleted.", instance=instance)
        if reread(instance.uuid).deleted:
            placement.release(instance.uuid)
        return dict(saved)

    def restore_if_idle(self, uuid: str, node: str) -> bool:
        """Restore the allocations once the rebuild ends. Return False until then."""
        try:
            instance = reread(uuid)
        except exception.InstanceNotFound:
            instance = None
        if instance and not instance.deleted:
            if instance.task_state:
                return False
            if instance.host == CONF.host:
                self.restore(instance, node)
        (self._folder / f"{uuid}.json").unlink(missing_ok=True)
        return True

    def restore_all(self, node: str) -> None:
        for file in self._folder.glob("*.json"):
            try:
                self.restore_if_idle(file.stem, node)
            except ApiError as error:
                LOG.error(
                    "Cannot restore the server's allocations, which Nova deleted. The "
                    "periodic task will try again. Cause: %s",
                    error,
                    instance_uuid=file.stem,
                )


def restore_image(context: Any, instance: Any, xml: str, image_api: Any) -> None:
    """After a refused rebuild, set image_ref back to the image in the guest's ``xml``.

    The API has recorded the new one. A live migration would fetch that as the backing
    file of the old root.
    """
    root = etree.fromstring(xml).find("metadata/{*}instance/{*}root[@type='image']")
    if root is None or (image_id := root.get("uuid")) == instance.image_ref:
        return
    instance.image_ref = image_id
    metadata = instance.system_metadata
    try:
        image = image_api.get(context, image_id)
    except exception.NovaException as error:
        LOG.warning(
            "Cannot read image %s, so after the refused rebuild the server keeps the "
            "new image's properties. Check them before a hard reboot. Cause: %s",
            image_id,
            error,
            instance=instance,
        )
    else:
        metadata = {k: v for k, v in metadata.items() if not k.startswith("image_")}
        metadata |= utils.get_system_metadata_from_image(image, instance.flavor)
    instance.system_metadata = metadata | {"image_base_image_ref": image_id}
    instance.save()
