"""A Nova scheduler that puts an instance's disks on different drives."""
