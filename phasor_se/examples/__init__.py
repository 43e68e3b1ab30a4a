"""A network and simulated readings that can be used by name."""
