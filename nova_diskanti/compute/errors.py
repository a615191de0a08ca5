"""What the driver refuses, in words that reach the server's fault."""

from nova_diskanti.exception import DiskantiError


class HostError(DiskantiError):
    def format_message(self) -> str:
        """Nova records only the class name of an error that lacks this method."""
        return str(self)


class DriveError(HostError):
    """A drive cannot be used."""


class DiskMissing(HostError):
    """A disk that holds an instance's data is not where it should be."""
