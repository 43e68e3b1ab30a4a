"""Plain files made from a run, one module a format."""
