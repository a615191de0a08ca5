"""The default driver as a plugin. The method itself is in ``engine/solve.py``."""

from nova_diskanti.engine.drivers.base import PackingDriver
from nova_diskanti.engine.solve import comb


class Comb(PackingDriver):
    improve = staticmethod(comb)
