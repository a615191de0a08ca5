"""The parts of the COMB search. ``engine/solve.py`` has the order of its steps."""
