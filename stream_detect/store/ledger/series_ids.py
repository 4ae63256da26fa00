"""Remember the number that Redis gives to each series source, so that a batch need not spell out their names."""

import asyncio
import secrets

import numpy as np
from numpy.typing import NDArray

from stream_detect.store.database import Database

NO_ROOM = -1
_NOT_ASKED = -2


class SeriesSourceIds:
    """The numbers in Redis of a list of series sources, whose `names` may grow.

    A Redis that was restored from a snapshot may number the series sources differently. So Redis stores a random tag
    for each length of its list, and a script that is given numbers checks the length and the tag in `version`.
    """

    def __init__(self, names: list[bytes]) -> None:
        self.names = names
        self._numbers = np.empty(0, dtype=np.int64)
        # Only one batch at a time may ask Redis, or a late reply could set `version` back.
        self._asking = asyncio.Lock()
        self.forget()

    def forget(self) -> None:
        self.version: tuple[int, bytes] = (0, b"")
        self._numbers[:] = _NOT_ASKED

    async def numbers(self, database: Database, indexes: NDArray[np.int64], limit: int) -> NDArray[np.int64]:
        """Return the numbers of the names at these indexes.

        A new series source gets the next number, or `NO_ROOM` once Redis holds `limit` of them.
        """
        async with self._asking:
            while True:
                if missing := len(self.names) - len(self._numbers):
                    self._numbers = np.concatenate([self._numbers, np.full(missing, _NOT_ASKED)])
                new = list(dict.fromkeys(indexes[self._numbers[indexes] == _NOT_ASKED].tolist()))
                if not new:
                    return self._numbers[indexes]
                names, new_tag = (self.names[index] for index in new), secrets.token_hex(4)
                if reply := await database.write("number_series_sources", *self.version, new_tag, limit, *names):
                    self.version, self._numbers[new] = (reply[0], reply[1]), reply[2:]
                else:
                    self.forget()
