"""A streaming outbreak detector for public health.

The public Python interface is the names in `__all__`, here and in `stream_detect.datasets` and
`stream_detect.methods`. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stream_detect.model.errors import InputError, InputWarning

if TYPE_CHECKING:
    from stream_detect import datasets
    from stream_detect.api import detect, replay
    from stream_detect.notebook.result import ReplayResult

__all__ = ["InputError", "InputWarning", "ReplayResult", "datasets", "detect", "replay"]

_MODULES = {"detect": "api", "replay": "api", "ReplayResult": "notebook.result"}


def __getattr__(name: str) -> Any:
    # pandas and the kernels take a second to import, which `--help` must not pay.
    if name in ("datasets", "methods"):
        return import_module(f"{__name__}.{name}")
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
