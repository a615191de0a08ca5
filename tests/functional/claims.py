"""Read and write claims in Placement without Nova."""

import uuid


def held(cloud, consumer):
    found = cloud.placement_get(f"/allocations/{consumer}")["allocations"]
    return {key: {"resources": one["resources"]} for key, one in found.items()}


def hold(cloud, consumer, allocations, consumer_type=None):
    """Replace all that a consumer holds."""
    path = f"/allocations/{consumer}"
    new = {"project_id": "p", "user_id": "u", "consumer_generation": None}
    body = new | cloud.placement_get(path) | {"allocations": allocations}
    body.pop("consumer_type", None)
    if consumer_type:
        cloud.placement_put(path, body | {"consumer_type": consumer_type})
    else:
        reply = cloud.placement.put(path, body, version="1.36")
        assert reply.status == 204, reply.body


def claim(cloud, resources, consumer=None):
    """Claim by provider name for an instance, by default one unknown to Nova."""
    consumer = consumer or str(uuid.uuid4())
    allocations = {
        cloud.provider(p)["uuid"]: {"resources": r} for p, r in resources.items()
    }
    hold(cloud, consumer, allocations, "INSTANCE")
    return consumer
