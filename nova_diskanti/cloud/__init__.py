"""Nova and Placement as a problem, and a plan as allocations."""
