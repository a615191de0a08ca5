"""What the scheduler and the filter read: a request, and the hosts that take it."""
