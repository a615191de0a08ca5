"""The scheduler service beside its peers, over RPC. doc/scale.rst has the method."""
