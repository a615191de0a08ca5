"""Runs the installed Nova's functional tests on our scheduler.

``python -m tests.nova_suite --help`` has the options.
"""
