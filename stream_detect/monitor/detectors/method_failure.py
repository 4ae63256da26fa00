"""Turn a method's failure into the reason that its series are not assessed, and log the traceback once."""

import logging
import re
import traceback
import warnings
from typing import Any

from stream_detect.methods.base import Forecast, History, Method
from stream_detect.methods.validation import InvalidResultError
from stream_detect.model.errors import quote
from stream_detect.model.settings.monitor import DetectorSettings

METHOD_FAILED = "the method failed"  # Every such reason starts with these words.

# Addresses, and the shapes, sizes and indices in numpy's messages, differ between `detect` and a worker's shard.
_VARYING = re.compile(r"\b0x[0-9a-f]{6,}|(?<=\()\d+,[\d, ]*(?=\))|(?<=size )\d+|(?<=index )\d+")

log = logging.getLogger(__name__)
_logged: set[object] = set()


class UnbuiltMethod(Method[Any, Forecast]):
    """Stands in for a method whose constructor failed. It raises the same error in every period."""

    def __init__(self, options: DetectorSettings, error: Exception) -> None:
        super().__init__(options)
        self._error, self._traceback = error, error.__traceback__

    def forecast(self, history: History) -> Forecast:
        raise self._error.with_traceback(self._traceback)


def is_failure(reason: str | None) -> bool:
    """Return whether a series was not assessed because its method failed."""
    return (reason or "").startswith(METHOD_FAILED)


def report_failure(detector: str, period: str, error: Exception) -> str:
    """Return the reason to give for the detector's series, and log the traceback if this process has not done so.

    Args:
        detector: The detector's name.
        period: The label of the period in which it failed.
        error: What it raised.
    """
    if isinstance(error, Warning) and any(action == "error" for action, *_ in warnings.filters):
        raise error  # The caller has asked for warnings to stop the program.
    if isinstance(error, InvalidResultError):
        reason = cause = f"{METHOD_FAILED}: {error}"
    else:
        reason = f"{METHOD_FAILED}: {type(error).__name__}: {quote(_VARYING.sub('...', str(error)))}"
        # The message may be another in each period, so an error is recognised by the line that raised it.
        *_, (frame, line) = traceback.walk_tb(error.__traceback__)
        cause = f"{type(error)} {frame.f_code.co_filename} {line}"
    if (detector, cause) not in _logged:
        _logged.add((detector, cause))
        message = "Detector %s failed in %s, so its series are not assessed. This error is logged only once."
        log.error(message, detector, period, exc_info=error)
    return reason
