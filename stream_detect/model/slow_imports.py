"""Provide pandas without importing it until it is used, since that takes longer than `detect` needs for a small file.

A module that `detect` imports takes `pd` from here, and puts annotations that name it in quotes. For the same reason,
such a module writes `import scipy` and `scipy.spatial.KDTree`, because scipy imports each of its parts on first use.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["is_pandas_imported", "pd"]


def is_pandas_imported() -> bool:
    """Return whether pandas is imported. If it is not, no value can be of one of its types."""
    return "pandas" in sys.modules


class _ImportedOnUse:
    """Stands for a module, and imports it when one of its names is first asked for."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools such as doctest look for these names on every object.
            raise AttributeError(name)
        setattr(self, name, value := getattr(import_module(self._module), name))
        return value


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = _ImportedOnUse("pandas")
