"""The one way from a cloud to a Problem.

``nova_db`` and ``rest`` each read a cloud as the same ``records``. ``problem`` builds
the Problem, by the rules in ``eligibility`` and ``migration_blockers``.
"""
