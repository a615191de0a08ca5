"""A cloud as its public APIs show it. This changes nothing, and needs no Nova."""
