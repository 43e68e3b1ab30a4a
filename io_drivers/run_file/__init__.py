"""Run files: HDF5, laid out as docs/run-file.md describes."""
