"""The search behind the ``comb`` driver. Start reading at ``rounds``."""
