class StackError(Exception):
    """The cloud, or one step of building it, failed for the reason given."""
