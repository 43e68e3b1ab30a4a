"""Recordings as instruments and people save them.

`open_recording` gives what one file holds, as it is stored. `feed.open_feed` gives evenly spaced samples of the
signals that a bench wants, from one file or several.
"""

from harmoscope.io_drivers.recordings.base import Block, Channel, ReadKeywords, ReadOptions, Recording
from harmoscope.io_drivers.recordings.formats import open_parts, open_recording

__all__ = ["Block", "Channel", "ReadKeywords", "ReadOptions", "Recording", "open_parts", "open_recording"]
