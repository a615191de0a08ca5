"""Options of the scheduler service."""

from oslo_config import cfg

OPTS = [
    cfg.StrOpt(
        "driver",
        default="comb",
        help="The algorithm that places each batch: ``comb``, or one of the "
        "baselines ``greedy``, ``f1`` and ``f2``, or the name of a plugin under "
        "the ``nova_diskanti.drivers`` entry point.",
    ),
    cfg.StrOpt(
        "solver",
        default="auto",
        help="The integer programming solver: ``highs``, ``gurobi``, or ``auto`` "
        "to take Gurobi where it has a full licence and HiGHS otherwise.",
    ),
    cfg.FloatOpt(
        "batch_window",
        default=0.5,
        min=0,
        help="The longest time, in seconds, that a request waits for others to "
        "join its batch. A longer window packs bursts better and answers later.",
    ),
    cfg.FloatOpt(
        "batch_quiet_time",
        default=0.01,
        min=0,
        help="A batch closes before its window ends once no request has arrived "
        "for this many seconds, so a lone request hardly waits. Set it to "
        "``batch_window`` to always wait out the window.",
    ),
    cfg.IntOpt(
        "max_batch_size",
        default=200,
        min=1,
        help="A batch closes at once when it holds this many instances. A request "
        "is never split: a larger one is a batch of its own.",
    ),
    cfg.BoolOpt(
        "lookahead",
        default=True,
        help="Place small batches together with a forecast of the recent flavor "
        "mix, which may start a host that is dearer now and cheaper once full. "
        "Turn it off to give each batch its own cheapest hosts, as on a cloud "
        "that has stopped growing. Only the ``comb`` driver uses a forecast.",
    ),
    cfg.FloatOpt(
        "solve_deadline",
        default=5.0,
        min=0,
        help="Seconds of solving for one batch, after which the best plan so far "
        "is used. A request may wait for the batches ahead of it too, so keep "
        "this well below ``[DEFAULT] rpc_response_timeout``.",
    ),
    cfg.FloatOpt(
        "solve_grace",
        default=3.0,
        min=0,
        help="Seconds past ``solve_deadline`` after which a solver that has not "
        "answered is killed and the greedy plan is used.",
    ),
    cfg.IntOpt(
        "claim_attempts",
        default=5,
        min=1,
        help="How often a request is planned, each time with fresh state, when "
        "another scheduler keeps taking its resources first. Raise it if many "
        "schedulers serve a nearly full cloud.",
    ),
    cfg.FloatOpt(
        "build_failure_memory",
        default=3600.0,
        min=0,
        help="For this many seconds after the scheduler sees a host's count of "
        "failed builds rise, the host gets only what fits nowhere else. A "
        "successful build there ends this early. Set ``[filter_scheduler] "
        "build_failure_weight_multiplier`` to 0 to ignore failed builds.",
    ),
    cfg.StrOpt(
        "cache_dir",
        help="A directory in which host configurations are kept across restarts. "
        "If unset, they are kept in memory only.",
    ),
]
