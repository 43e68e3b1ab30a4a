"""Pictures of a run. Only the modules that draw import Matplotlib, so the console can use the others."""
