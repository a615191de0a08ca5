"""Options for the weighers, in our scheduler and in stock nova-scheduler."""

from oslo_config import cfg

OPTS = [
    cfg.FloatOpt(
        "weight_cost_ratio",
        default=100.0,
        min=0,
        max=1e9,
        help="How the weighers of ``[filter_scheduler] weight_classes`` trade against "
        "cost. For each instance, a weight of 1 is worth this many times the cost of "
        "the costliest host that it may use. At the default, a host that weighs 0.01 "
        "more is chosen whatever it costs. At 0.001, cost comes before weighers with "
        "a multiplier of 1, but not before those for failed builds and for cells. At "
        "0, weights only break ties. The RAM, CPU, disk and instance-count weighers "
        "never count, as cost replaces them.",
    ),
    cfg.FloatOpt(
        "cost_weight_multiplier",
        default=10000.0,
        min=0,
        help="The weight of ``DiskantiWeigher`` in stock nova-scheduler. It ranks "
        "the hosts by cost and by the other weighers, and each rank is worth a "
        "thousandth of this. At the default, one rank outweighs what Nova adds for "
        "its weighers that have a multiplier of 1. To trade weight against cost, set "
        "``weight_cost_ratio`` instead. nova-diskanti-scheduler does not read it.",
    ),
]
