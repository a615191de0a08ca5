"""``snapshot``, ``capacity`` and ``show``, which change nothing and need no Nova."""
