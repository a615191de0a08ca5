"""Speed, memory and cost, measured beside peers. See doc/benchmarks.rst."""
