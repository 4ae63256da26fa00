"""These modules write the bulletin: the review app and its data, together in one HTML file that needs no server.

Read content.py first. replayed.py fills it from a replay of files, and live.py from a running monitor.
"""

from stream_detect.web.bulletin.replayed import Bulletin

__all__ = ["Bulletin"]
