"""The drivers: each turns a problem into a plan."""
