"""Options of the weigher for stock nova-scheduler."""

from oslo_config import cfg

OPTS = [
    cfg.FloatOpt(
        "cost_weight_multiplier",
        default=10000.0,
        min=0,
        help="The weight of ``DiskantiWeigher`` in stock nova-scheduler. It ranks "
        "the hosts, and each rank is worth a thousandth of this. At the default, "
        "one rank outweighs all of Nova's weighers that have a multiplier of 1, "
        "while those for failed builds and for cells outweigh every rank. "
        "nova-diskanti-scheduler does not read it.",
    ),
]
