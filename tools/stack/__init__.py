"""A real OpenStack on one machine, inside its own namespaces."""
