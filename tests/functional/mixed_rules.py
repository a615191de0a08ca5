"""An operator's own filter and weigher, which read aggregate metadata."""

from nova.scheduler import filters, utils, weights
from nova.scheduler.filters import utils as filter_utils

FILTER = f"{__name__}.LicenceFilter"
WEIGHER = f"{__name__}.RatingWeigher"
#: Extra specs of a flavor that needs a licensed host, and of one that the weigher
#: raises for.
LICENSED = {"site:licence": "required"}
UNRATABLE = {"site:rating": "raise"}


class LicenceFilter(filters.BaseHostFilter):
    """Keeps a licensed flavor on hosts with the metadata ``licensed``."""

    def host_passes(self, host_state, spec_obj):
        return "site:licence" not in spec_obj.flavor.extra_specs or bool(
            filter_utils.aggregate_values_from_key(host_state, "licensed")
        )


class RatingWeigher(weights.BaseHostWeigher):
    """Prefers a high ``rating``, with the multiplier ``rating_multiplier``."""

    calls = 0

    def weight_multiplier(self, host_state):
        return utils.get_weight_multiplier(host_state, "rating_multiplier", 1.0)

    def weigh_objects(self, weighed_obj_list, weight_properties):
        RatingWeigher.calls += 1
        return super().weigh_objects(weighed_obj_list, weight_properties)

    def _weigh_object(self, host_state, request_spec):
        if "site:rating" in request_spec.flavor.extra_specs:
            raise LookupError("no rating for this flavor")
        ratings = filter_utils.aggregate_values_from_key(host_state, "rating")
        return max(map(float, ratings), default=0)
