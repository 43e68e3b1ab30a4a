"""Sources, sinks, recordings and run files."""
