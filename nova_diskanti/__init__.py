"""A Nova scheduler that gives each virtual disk its own drive."""
