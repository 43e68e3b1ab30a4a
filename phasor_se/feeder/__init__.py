"""Unbalanced three-phase feeders, read from OpenDSS scripts."""
