# shellcheck shell=bash source-path=SCRIPTDIR
# devstack sources this file once for each phase, as: plugin.sh MODE [PHASE]
#
# The plugin adds no service. It changes those of n-sch, n-cpu and n-api that
# the node has, so one enable_plugin line serves controllers and computes.

DISKANTI_DIR=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

source "$DISKANTI_DIR/devstack/lib/package"
source "$DISKANTI_DIR/devstack/lib/drives"
source "$DISKANTI_DIR/devstack/lib/services"
source "$DISKANTI_DIR/devstack/lib/flavors"
source "$DISKANTI_DIR/devstack/lib/racks"

if is_service_enabled n-api n-sch n-cpu; then
    case "$1 ${2:-}" in
        "stack pre-install")
            check_diskanti_settings
            ;;
        "stack install")
            echo_summary "Installing nova-diskanti"
            install_diskanti
            ;;
        "stack post-config")
            echo_summary "Configuring nova-diskanti"
            create_diskanti_drives
            configure_diskanti
            ;;
        "stack extra")
            create_diskanti_flavors
            ;;
        "stack test-config")
            # The first phase after devstack has discovered its hosts.
            join_diskanti_rack
            ;;
        "unstack "*)
            leave_diskanti_racks
            delete_diskanti_flavors
            unconfigure_diskanti
            destroy_diskanti_drives
            ;;
        "clean "*)
            # clean.sh has just run unstack.sh.
            uninstall_diskanti
            ;;
    esac
fi
