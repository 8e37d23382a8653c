"""The program's version, and that of the files it writes."""

__version__ = "0.2.0"

# Raise this when a stored output would be read differently, and keep the older ones readable.
FORMAT_VERSION = 2
