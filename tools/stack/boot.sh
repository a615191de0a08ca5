#!/bin/bash
# The first process of a node: boot.sh NAME FOLDER VENV, in new namespaces.
# Gives the node its own writable places, so that it changes nothing on the host.
set -euo pipefail
name=$1 folder=$2 venv=$3

# /proc is still the host's, so this is our PID on the host.
read -r -a stat </proc/self/stat
echo "${stat[0]} ${stat[21]}" >"$folder/init"

# Opened first: the mounts below may hide the checkout.
exec 3<"$folder" 4<"$venv"
mount -t proc proc /proc
bind() { mount --no-canonicalize --bind "/proc/self/fd/$1" "$2"; }

mkdir -p "$folder"/{srv,var/{cache,lib,log}}
mkdir -m 1777 "$folder"/{tmp,var/tmp}
ln -s /run "$folder/var/run"
ln -s /run/lock "$folder/var/lock"

mount -t tmpfs -o mode=755 tmpfs /run
mkdir -p /run/{lock,sshd} /run/stack/{etc,pids,venv,work}
bind 4 /run/stack/venv
for place in srv tmp var; do
    bind "3/$place" "/$place"
done
exec 3<&- 4<&-
cd /

# The host's /etc, less its settings for the programs that we run.
mount -t overlay -o lowerdir=/etc,upperdir=/run/stack/etc,workdir=/run/stack/work \
    overlay /etc
for place in /etc/{glance,keystone,libvirt,mysql,nova,placement,rabbitmq,ssh} \
    /dev/shm /home /root; do
    mkdir -p "$place"
    mount -t tmpfs -o mode=755 tmpfs "$place"
done
chmod 1777 /dev/shm

# A fresh sysfs shows this node's links, and no cgroups for libvirt to change.
umount --lazy /sys
mount -t sysfs sysfs /sys

# libvirt probes QEMU again on every call if it finds a KVM that QEMU cannot open.
if [ -e /dev/kvm ]; then
    install -m 0 /dev/null /run/stack/kvm
    mount --bind /run/stack/kvm /dev/kvm
fi

account() {
    getent group "$1" >/dev/null || groupadd --system "$1"
    getent passwd "$1" >/dev/null || useradd --system --no-log-init --gid "$1" "$1"
    usermod --home "$2" --shell /bin/sh --password '*' "$1" >/dev/null
    install -d -o "$1" -g "$1" "$2"
}
account nova /var/lib/nova
account libvirt-qemu /var/lib/libvirt
install -d -o nova -g nova /var/lib/nova/instances

echo "$name" >/proc/sys/kernel/hostname
ip link set lo up

# The caller waits for our output to close.
touch /run/stack/ready
exec tini -- sleep infinity >/dev/null 2>&1
