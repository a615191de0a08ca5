"""The smoke test: one spread server's life, seen through a cloud's public APIs."""
