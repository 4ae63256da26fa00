"""Check that what a method returns can be used, and that its state can be stored.

The engine does this in every period, so that a faulty method fails in one place, and in `detect` as in a worker.
No message gives the number of series, because a worker sees only the series of one shard.
"""

import numpy as np

from stream_detect.methods.base import Decision, Forecast, has_reason

_DTYPE_KINDS = {"numbers": "fiu", "booleans": "b", "objects": "O"}
_RESERVED_NAMES = ("file", "allow_pickle")  # These are parameters of np.savez, which stores the state.


class InvalidResultError(Exception):
    """A method returned or stored something that the engine cannot use."""


def validate_forecast(forecast: object, size: int) -> None:
    """Raise InvalidResultError unless this is a `Forecast` for `size` series."""
    if not isinstance(forecast, Forecast):
        raise InvalidResultError(f"forecast must return a Forecast, not {type(forecast).__name__}")
    _validate_array("Forecast.expected", forecast.expected, "numbers", size)
    _validate_array("Forecast.upper", forecast.upper, "numbers", size)
    _validate_array("Forecast.reason", forecast.reason, "objects", size)
    if set(map(type, forecast.reason[has_reason(forecast.reason)])) - {str}:
        raise InvalidResultError("each element of Forecast.reason must be a str or None")


def validate_decision(decision: object, size: int) -> None:
    """Raise InvalidResultError unless this is a `Decision` for `size` series."""
    if not isinstance(decision, Decision):
        raise InvalidResultError(f"assess must return a Decision, not {type(decision).__name__}")
    for name, values in vars(decision).items():
        if name == "alarm" or values is not None:
            _validate_array(f"Decision.{name}", values, "booleans" if name == "alarm" else "numbers", size)


def validate_state(state: object) -> None:
    """Raise InvalidResultError unless a worker can store this state and read the same state back."""
    if not isinstance(state, dict):
        raise InvalidResultError(f"state must be a dict, not {type(state).__name__}")
    for name, value in state.items():
        if not isinstance(name, str) or name in _RESERVED_NAMES:
            raise InvalidResultError(f"state cannot be stored with the key {name!r}")
        if not (type(value) is np.ndarray or isinstance(value, np.generic)) or value.dtype.kind not in "fiub":
            raise InvalidResultError(f"state[{name!r}] cannot be stored, as it is not a plain numeric array")


def _validate_array(name: str, values: object, elements: str, size: int) -> None:
    if type(values) is not np.ndarray or values.shape != (size,) or values.dtype.kind not in _DTYPE_KINDS[elements]:
        raise InvalidResultError(f"{name} must be a numpy array of {elements}, with one element for each series")
