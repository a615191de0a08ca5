#!/bin/bash
# Runs the plugin as stack.sh, unstack.sh or clean.sh would, on a node under $DEST.
#
#   devstack.sh stack|unstack|clean

# shellcheck source-path=SCRIPTDIR disable=SC2034  # The plugin reads the variables.
source "$(dirname "$0")/helpers.sh"

DATA_DIR=$DEST/data
NOVA_BIN_DIR=$DATA_DIR/venv/bin
NOVA_CONF=$DEST/etc/nova.conf
NOVA_CPU_CONF=$DEST/etc/nova-cpu.conf
SYSTEMD_DIR=$DEST/systemd
SYSTEMCTL="record systemctl"
API_WORKERS=2
GLOBAL_VENV=True
REGION_NAME=RegionOne
SERVICE_TIMEOUT=60
VIRT_DRIVER=libvirt
ENABLED_SERVICES=key,n-api,n-cpu,n-cond,n-sch,placement-api
declare -A PROJECT_VENV

# shellcheck source=/dev/null
source "$DEST/localrc"

function run_phase {
    # shellcheck source=/dev/null
    source "$PLUGIN_DIR/devstack/plugin.sh" "$@"
}

# shellcheck source=/dev/null
source "$PLUGIN_DIR/devstack/settings"

case $1 in
    stack)
        set -o errexit
        run_phase stack pre-install
        cp "$DEST/stock.conf" "$NOVA_CONF"
        run_phase stack install
        async_runfunc configure_neutron_nova
        run_phase stack post-config
        async_wait configure_neutron_nova
        if is_service_enabled n-cpu; then
            cp "$NOVA_CONF" "$NOVA_CPU_CONF"
        fi
        run_phase stack extra
        run_phase stack test-config
        ;;
    unstack)
        export OS_USERNAME=demo # From openrc.
        run_phase unstack
        ;;
    clean)
        bash -p "$0" unstack
        run_phase clean
        ;;
esac
