# shellcheck shell=bash
# Stand-ins for the devstack functions and commands that the plugin calls. They
# keep the habits that a plugin can trip over.

function record { echo "$*" >>"$DEST/calls"; }
function echo_summary { :; }
function die { shift; echo "$*" >&2; exit 1; }
function setup_develop { record setup_develop "$@" "into=${PIP_VIRTUAL_ENV:-default}"; }
function pip_uninstall { record pip_uninstall "$@"; }

function enable_plugin { PLUGIN_DIR=$DEST/$1; export PLUGIN_DIR; }
function enable_service { ENABLED_SERVICES+=$(printf ',%s' "$@"); }
function disable_service { ENABLED_SERVICES=${ENABLED_SERVICES/,$1/}; }

function is_service_enabled {
    local name
    for name; do
        [[ ,$ENABLED_SERVICES, != *,$name,* ]] || return 0
    done
    return 1
}

function stop_process {
    if is_service_enabled "$1"; then
        record stop "$1" "mounted=$(grep -c " $DEST/" /proc/self/mounts)"
    fi
}

# The root tests run with only their real user ID 0, so a missing sudo shows.
function sudo {
    if ((UID == 0 && EUID != 0)); then
        setpriv --reuid=0 "$@"
    else
        "$@"
    fi
}

function iniget { [[ ! -f $1 ]] || sed -n "/^\[$2\]/,/^\[/s/^$3 *= *//p" "$1"; }
function inidelete { sed -i "/^\[$2\]/,/^\[/{/^$3 *=/d}" "$1"; }

function iniset {
    grep -qxF "[$2]" "$1" || echo "[$2]" >>"$1"
    inidelete "$@"
    # shellcheck disable=SC2086,SC2116  # devstack's expands the value too.
    sed -i "/^\[$2\]/a $3 = $(echo $4)" "$1"
}

# The worst timing for a background edit of nova.conf: it reads the file when it
# starts, and writes it back only when it is waited for.
function async_runfunc { cp "$NOVA_CONF" "$DEST/$1.job"; }

function async_wait {
    if [[ -e $DEST/$1.job ]]; then
        mv "$DEST/$1.job" "$NOVA_CONF"
    fi
}

function hostname { echo "${NODE_NAME:-node1}"; }

# The controller discovers a host while the plugin waits.
function sleep { rm -f "$DEST/undiscovered"; }

# Each flavor is a file of the arguments that it was created with. Each aggregate
# is a folder with such a file, and one for each host.
function openstack {
    [[ $2 == devstack-admin && -z ${OS_USERNAME:-} ]] || return 1
    shift 4
    case "$1 $2" in
        "flavor list") ls "$DEST/flavors" ;;
        "flavor create") (set -o noclobber; echo "${*:4}" >"$DEST/flavors/$3") ;;
        "flavor delete") (cd "$DEST/flavors" && rm -f "${@:3}") ;;
        "aggregate list") ls "$DEST/aggregates" ;;
        "aggregate create")
            mkdir "$DEST/aggregates/$3" && echo "${*:4}" >"$DEST/aggregates/$3/.args"
            ;;
        "aggregate add")
            [[ ! -e $DEST/undiscovered ]] &&
                (set -o noclobber; : >"$DEST/aggregates/$4/$5")
            ;;
        "aggregate remove") rm "$DEST/aggregates/$4/$5" ;;
        "aggregate delete")
            [[ -z $(ls "$DEST/aggregates/$3") ]] && rm -r "$DEST/aggregates/$3"
            ;;
        *) return 2 ;;
    esac
}
