"""Self-contained pages: no script, no link to the outside, and nothing but text made of a user's names."""
