"""Planning moves. Start reading at ``planner``."""
