"""The statistical methods, and the public interface for writing one of your own.

A method takes arrays of counts and returns arrays of thresholds and alarms. It reads no file, server or clock.
Read `base.py` first. `registry.py` lists the built-in methods, and a new one is added to its `METHODS`. Each family has
a folder here, except `ears.py`. `delay/`, `season/` and `numerics/` hold code that the methods share.

The names in `__all__` are public, and the modules below this package are internal. To write a method, subclass
`Method`, describe its options in a subclass of `DetectorSettings`, test it with `check_method`, and register it under
the entry-point group `stream_detect.methods`. docs/methods/your_own.md goes through these steps.
"""

from stream_detect.methods.base import Decision, Forecast, History, Method, Observed
from stream_detect.methods.checks import check_method
from stream_detect.model.settings.monitor import DetectorSettings

__all__ = ["Decision", "DetectorSettings", "Forecast", "History", "Method", "Observed", "check_method"]
