"""Say where a table of places or their boundaries come from: a file, or an object that a Python program gave."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class InMemory:
    """A DataFrame or a GeoJSON object that stands in for a file. Messages call it by the name of its setting."""

    setting: str
    content: Any

    def __str__(self) -> str:
        return self.setting


Source = Path | InMemory
