"""The detector of `method = "mem"`, which marks the weeks of a season and their intensity."""

from stream_detect.monitor.detector import Detector


class SeasonDetector(Detector):
    """Runs the Moving Epidemic Method."""
