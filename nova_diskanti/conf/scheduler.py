"""Options of scheduling, in our service and in stock nova-scheduler."""

from oslo_config import cfg

from nova_diskanti.cloud import backends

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
    cfg.IntOpt(
        "max_queue_size",
        default=1000,
        min=1,
        help="How many requests one process holds at a time, whether they are "
        "waiting or being placed. One more is refused at once, and its user is "
        "told that the queue is full. Each holds a thread, so the service adds "
        "this many to ``[DEFAULT] executor_thread_pool_size``.",
    ),
    cfg.BoolOpt(
        "lookahead",
        default=True,
        help="Place small batches together with a forecast of the recent flavor "
        "mix, which may choose an empty host that costs more now and less once full. "
        "Turn it off to give each batch its own cheapest hosts, as on a cloud "
        "that has stopped growing. Only the ``comb`` driver uses a forecast.",
    ),
    cfg.FloatOpt(
        "solve_deadline",
        default=5.0,
        min=0,
        help="Seconds of solving for one batch, after which the best plan so far "
        "is used. A request waits for the batches ahead of it too, and its "
        "caller gives up after ``[DEFAULT] long_rpc_timeout``.",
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
        help="How often a request's claim may fail, with a fresh plan each time, "
        "before the request is refused. A claim does not count if it failed "
        "because another scheduler had just claimed the same capacity.",
    ),
    cfg.FloatOpt(
        "placement_wait",
        default=30.0,
        min=0,
        help="For how many seconds a batch waits for a Placement that does not "
        "answer, before its requests are refused. Make it longer than a restart "
        "of Placement takes.",
    ),
    cfg.FloatOpt(
        "lookup_wait",
        default=5.0,
        min=0.01,
        help="For how many seconds a batch waits for one Placement query, one cell, "
        "one run of the filters or one server group. The requests that need the "
        "answer then leave the batch and wait for it on their own. Raise this if "
        "the log often says that requests leave their batch on a healthy cloud.",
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
    cfg.IntOpt(
        "copy_min_hosts",
        default=16,
        min=1,
        help="On a cloud with at least this many compute nodes, each scheduler "
        "process keeps a copy of the cloud in memory, plans on that, and reads only "
        "the chosen hosts before it claims. On a smaller one it reads every host for "
        "each batch, and nothing in between. To do so always, set this above the "
        "number of compute nodes.",
    ),
    cfg.FloatOpt(
        "copy_refresh_interval",
        default=10.0,
        min=0.1,
        help="The shortest time, in seconds, from the start of one refresh of the copy "
        "to the start of the next. On a large cloud, ``copy_refresh_load`` makes it "
        "longer.",
    ),
    cfg.FloatOpt(
        "copy_refresh_load",
        default=0.1,
        min=0.001,
        max=1,
        help="The largest share of its time that each scheduler process spends on "
        "refreshing its copy. It makes one query at a time, so this is also the share "
        "of one Placement worker or database connection that it takes. A higher value "
        "finds freed capacity sooner.",
    ),
    cfg.StrOpt(
        "coordination_url",
        secret=True,
        sample_default="redis://:PASSWORD@HOST:6379",
        help="A tooz back end with group membership, through which several scheduler "
        "processes divide the hosts. Each then prefers its own share, so that few "
        "claims conflict. One scheduler needs none. Several work without it too, and "
        "while it is down.",
    ),
    cfg.StrOpt(
        "cache_dir",
        help="A directory in which host configurations are kept across restarts. "
        "If unset, they are kept in memory only.",
    ),
    cfg.PortOpt(
        "metrics_port",
        help="Serve Prometheus metrics on this port. If unset or 0, nothing "
        "listens. With ``[scheduler] workers`` above 1, each further worker takes "
        "the next port. The service does not start if one of them is in use.",
    ),
    cfg.HostAddressOpt(
        "metrics_host",
        default="127.0.0.1",
        help="The address on which metrics are served. They name no tenant or "
        "host, but are served without authentication or TLS.",
    ),
    cfg.StrOpt(
        "default_images_type",
        regex=backends.PATTERN,
        ignore_case=True,
        sample_default="qcow2",
        help="The ``[libvirt] images_type`` of the libvirt hosts that have no drives "
        "and no aggregate with ``diskanti:images_type``: qcow2, flat, lvm, ploop or "
        "rbd. Nova gives a server blank disks when it moves between different back "
        "ends. So while a host's back end is not known, consolidation moves no server "
        "with local disks to or from it, and the scheduler moves none between it and "
        "a host whose back end is known.",
    ),
]
