"""The numbers that Redis gives to accounts, remembered so that a batch need not name them."""

import secrets

import numpy as np
from numpy.typing import NDArray

from stream_detect.store.database import Database

NO_ROOM = -1
_NOT_ASKED = -2


class SeriesSourceIds:
    """For one list of accounts' names, which may grow.

    A Redis that was restored from a snapshot may number accounts anew. So each size of its list has a random *mark*,
    and a script that is given numbers checks the mark that came with them.
    """

    def __init__(self, names: list[bytes]) -> None:
        self.names = names
        self.forget()

    def forget(self) -> None:
        self.mark: tuple[int, bytes] = (0, b"")
        self._numbers = np.empty(0, dtype=np.int64)

    async def numbers(self, database: Database, places: NDArray[np.int64], limit: int) -> NDArray[np.int64]:
        """Of the names at these places. New accounts are opened, in order, until there are `limit`."""
        while True:
            if short := len(self.names) - len(self._numbers):
                self._numbers = np.concatenate([self._numbers, np.full(short, _NOT_ASKED)])
            new = list(dict.fromkeys(places[self._numbers[places] == _NOT_ASKED].tolist()))
            if not new:
                return self._numbers[places]
            names = (self.names[place] for place in new)
            if reply := await database.write("number", *self.mark, secrets.token_hex(4), limit, *names):
                self.mark, self._numbers[new] = (reply[0], reply[1]), reply[2:]
            else:
                self.forget()
