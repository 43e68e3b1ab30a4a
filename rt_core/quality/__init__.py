"""Power quality, following the methods of IEC 61000-4-7, -4-15 and -4-30, IEEE 1459, IEEE 519 and EN 50160."""
