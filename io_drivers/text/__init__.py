"""Text as people and spreadsheets save it: encodings, separators and numbers. Nothing here imports NumPy."""
