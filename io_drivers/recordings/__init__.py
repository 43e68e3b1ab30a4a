"""Recordings as instruments and people save them.

`formats.open_parts` gives what one file holds, as it is stored. `feed.open_feed` gives evenly spaced samples of the
signals that a bench wants, from one file or several.
"""

from harmoscope.io_drivers.recordings.base import ReadKeywords, ReadOptions

__all__ = ["ReadKeywords", "ReadOptions"]
