"""A streaming outbreak detector for public health.

The public Python interface is `detect`, the two classes `InputError` and `InputWarning`, and the names in
`__all__` of `stream_detect.datasets` and `stream_detect.methods`. Every other module is internal.
"""

from typing import TYPE_CHECKING, Any

from stream_detect.model.errors import InputError, InputWarning

if TYPE_CHECKING:
    from stream_detect.api import detect

__all__ = ["InputError", "InputWarning", "detect"]


def __getattr__(name: str) -> Any:
    # pandas and the kernels take a second to import, which `--help` must not pay.
    if name == "detect":
        from stream_detect.api import detect

        return detect
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
