"""Reading problems, and writing plans for people and for programs."""

from nova_diskanti.files.plan import plan_json
from nova_diskanti.files.problem import read_problem

__all__ = ["plan_json", "read_problem"]
