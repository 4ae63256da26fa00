"""Keep pyarrow from importing pandas for files that do not need it.

When pyarrow first makes an array, it imports pandas just to ask whether it was given a pandas object. If that import
fails, it remembers the failure, and tries again only when it has to make a pandas object itself.
"""

import sys

import pyarrow as pa


class _RefusePandas:
    """Makes an import of pandas fail for as long as it is in `sys.meta_path`."""

    def find_spec(self, name: str, path: object, target: object = None) -> None:
        if name == "pandas":
            raise ImportError("pandas is not needed yet")


def hide_pandas_from_arrow() -> None:
    """Let pyarrow go without pandas, unless that is already imported. This is for commands, and not for a library."""
    sys.meta_path.insert(0, finder := _RefusePandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)


def show_pandas_to_arrow() -> None:
    """Let pyarrow use pandas, which it needs for a pandas column and for a time with nanoseconds."""
    pa.array([0]).to_pandas()
