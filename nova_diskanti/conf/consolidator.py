"""Options of consolidation passes against a live cloud."""

from oslo_config import cfg

GROUP = cfg.OptGroup(
    "diskanti_consolidator",
    title="Diskanti consolidator options",
    help="Options of nova-diskanti-consolidator, and of ``nova-diskanti "
    "consolidate`` and ``drain`` against a live cloud.",
)

OPTS = [
    cfg.BoolOpt(
        "apply",
        default=False,
        help="Let the service migrate servers. Otherwise each pass only reports "
        "what it would do. The command line ignores this and needs ``--apply``.",
    ),
    cfg.FloatOpt(
        "interval",
        default=3600.0,
        min=0.1,
        help="Seconds from the end of one pass to the start of the next. The first "
        "pass starts with the service, or when the window next opens.",
    ),
    cfg.ListOpt(
        "window",
        default=[],
        help="When the service may start migrations, such as ``22:00-06:00`` or "
        "``mon-fri 01:00-05:00, sat-sun 00:00-24:00``. The days are those on which "
        "a period begins. If unset, at any time.",
    ),
    cfg.StrOpt(
        "timezone",
        default="UTC",
        help="The time zone of ``window``, such as ``Europe/Helsinki``.",
    ),
    cfg.IntOpt("max_moves", min=0, help="The most migrations in one pass."),
    cfg.IntOpt("max_gb", min=0, help="The most GB of disk that one pass copies."),
    cfg.FloatOpt(
        "min_gain",
        default=0.0,
        min=0,
        help="The least saving in host cost that is worth one migration.",
    ),
    cfg.FloatOpt(
        "headroom",
        default=0.0,
        min=0,
        max=0.99,
        help="The share of each resource to keep free on the hosts in use.",
    ),
    cfg.IntOpt(
        "spare_hosts",
        default=0,
        min=0,
        help="Keep enough free capacity on the hosts in use to evacuate this many of "
        "them.",
    ),
    cfg.StrOpt(
        "scope",
        help="An aggregate or availability zone. Only its hosts are consolidated.",
    ),
    cfg.FloatOpt(
        "cooldown",
        default=86400.0,
        min=0,
        help="Seconds after a migration for which a server is not moved again. "
        "A drain ignores this.",
    ),
    cfg.BoolOpt(
        "cold_migration",
        default=False,
        help="Move stopped servers too, by cold migration. Otherwise they stay.",
    ),
    cfg.FloatOpt(
        "plan_seconds",
        default=30.0,
        min=0,
        help="The longest time that the service searches for one plan.",
    ),
    cfg.IntOpt(
        "max_concurrent",
        default=3,
        min=1,
        help="The most migrations that a pass has running at once.",
    ),
    cfg.IntOpt(
        "max_per_host",
        default=1,
        min=1,
        help="The most migrations that a pass has running at once with one host as "
        "their source or destination.",
    ),
    cfg.IntOpt(
        "max_failures",
        default=3,
        min=1,
        help="A pass starts no more migrations once this many have failed.",
    ),
    cfg.FloatOpt(
        "failure_backoff",
        default=86400.0,
        min=0,
        max=366 * 86400,
        help="Seconds for which passes leave out a server whose move failed, or a "
        "host on which several failed. It doubles with each further failure, up to "
        "eight times as long. A drain does not wait. With 0, failures are forgotten.",
    ),
    cfg.FloatOpt(
        "poll_interval",
        default=5.0,
        min=0.01,
        help="Seconds between checks of a running migration's status.",
    ),
    cfg.BoolOpt(
        "disable_emptied_hosts",
        default=False,
        help="Disable the compute service of each host that a pass empties, and "
        "enable it again when ``headroom`` or ``spare_hosts`` is not met. Set one "
        "of those too, or hosts are enabled only when the others are full.",
    ),
    cfg.FloatOpt(
        "headroom_interval",
        default=300.0,
        min=0.1,
        help="Seconds between checks, outside the window too, of whether a host "
        "that the service disabled is needed again.",
    ),
    cfg.StrOpt(
        "record_dir",
        default="$state_path/diskanti/passes",
        help="The directory in which each pass leaves its record, as text and JSON.",
    ),
    cfg.IntOpt(
        "records_kept",
        default=1000,
        min=1,
        help="The number of passes whose records are kept.",
    ),
    cfg.StrOpt(
        "coordination_url",
        default="file://$state_path/diskanti/locks",
        secret=True,
        help="The tooz back end that lets only one pass act at a time. The default "
        "covers one machine. With several, name one that they share, such as "
        "``etcd3+http://...``, ``redis://...`` or ``mysql://...``.",
    ),
    cfg.StrOpt(
        "auth_section",
        default="placement",
        help="The section of nova.conf whose keystoneauth credentials are used for "
        "the compute API. They need the admin role.",
    ),
    cfg.URIOpt(
        "compute_endpoint",
        schemes=["http", "https"],
        help="The compute API's URL. If unset, it is taken from the catalog.",
    ),
]
