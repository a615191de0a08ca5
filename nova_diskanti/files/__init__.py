"""Reading problems, and writing plans for people and for programs."""

from nova_diskanti.files.moves import moves_json, moves_table
from nova_diskanti.files.plan import plan_json, plan_table
from nova_diskanti.files.problem import read_problem
from nova_diskanti.files.report import cloud_html, moves_html, plan_html

__all__ = [
    "cloud_html",
    "moves_html",
    "moves_json",
    "moves_table",
    "plan_html",
    "plan_json",
    "plan_table",
    "read_problem",
]
