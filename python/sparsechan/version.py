"""The release, which the files that we write name."""

__version__ = "1.0.0"
