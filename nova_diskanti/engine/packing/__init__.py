"""What fits a host: drive matching, first fit, bounds and reasons."""
