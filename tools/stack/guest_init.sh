#!/bin/busybox sh
# shellcheck shell=dash
#
# The whole of the test guest. It keeps a stamp, TOKEN.COUNT, on every disk: the
# token is drawn when the disk is first seen, and the count rises with each write.
# At boot, and again on each NMI, it reads the stamps, writes the next ones and
# prints both on one line of the console:
#
#   REPORT <boot id> <report id> vda,<sectors>,<found>,<written> vdb,... END
#
# <found> is "blank" for a disk with no stamp, and "torn" when its two copies differ.

# In sectors. The first is past the boot file system, the second ends the first GiB.
NEAR=63488
FAR=2097151

# Direct I/O, so that the answer comes from the host's file and not from a cache.
get() {
    stamp=$(dd if="/dev/$1" skip="$2" count=1 iflag=direct status=none)
    case $stamp in
        stamp=*) stamp=${stamp#stamp=} stamp=${stamp%% *} ;;
        *) stamp=blank ;;
    esac
}

put() {
    dd if=/next of="/dev/$1" seek="$2" oflag=direct conv=notrunc,fsync status=none
}

draw() {
    read -r random </proc/sys/kernel/random/uuid
    random=${random%%-*}
}

report() {
    draw
    line="REPORT $boot $random"
    for path in /sys/block/vd*; do
        disk=${path##*/}
        read -r sectors <"$path/size"
        places=$NEAR
        [ "$sectors" -gt $FAR ] && places="$NEAR $FAR"

        found=
        for place in $places; do
            get "$disk" "$place"
            [ "${found:=$stamp}" = "$stamp" ] || found=torn
        done

        case $found in
            *.*) written=${found%.*}.$((${found#*.} + 1)) ;;
            *) draw && written=$random.1 ;;
        esac
        printf '%-512s' "stamp=$written" >/next
        for place in $places; do
            put "$disk" "$place" || written=failed
        done
        line="$line $disk,$sectors,$found,$written"
    done
    echo "$line END"
}

# Busybox finds its other commands through /proc.
/bin/busybox mount -t proc proc /proc
mount -t devtmpfs dev /dev
mount -t sysfs sys /sys
exec </dev/null >/dev/console 2>&1
for module in /modules/*; do
    insmod "$module"
done

for input in /sys/class/input/event*; do
    read -r name <"$input/device/name"
    if [ "$name" = "Power Button" ]; then
        { dd if="/dev/input/${input##*/}" of=/dev/null count=1 status=none && poweroff -f; } &
    fi
done

draw
boot=$random
report
# An NMI is the one signal that the compute API can send to a guest with no network.
while grep -q "NMI received" /proc/kmsg; do
    report
done
