"""Comparing Placement with Nova and the hosts' disk files, and mending claims."""
