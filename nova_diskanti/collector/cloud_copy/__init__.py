"""The scheduler's copy of the cloud. It says which hosts to check, and no more."""
