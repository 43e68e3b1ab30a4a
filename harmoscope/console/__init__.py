"""The console: a page on this computer that shows a live run or a stored one."""

from harmoscope.console.serving import Console, open_console

__all__ = ["Console", "open_console"]
