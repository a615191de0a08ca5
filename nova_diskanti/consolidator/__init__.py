"""Consolidation of a live cloud: read it, plan, migrate, recover."""
