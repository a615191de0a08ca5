"""``nova-diskanti recover``: new disks for the servers of a dead drive."""
