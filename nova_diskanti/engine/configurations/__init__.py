"""Listing, caching and precomputing the configurations of a host class."""
