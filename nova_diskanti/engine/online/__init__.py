"""Placing requests as they arrive: batches, history and lookahead."""
