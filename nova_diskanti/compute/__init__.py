"""The libvirt driver: it reports drives, and puts disks on them."""
