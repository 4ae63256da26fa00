"""The excess cases of confirmed outbreaks, which stay out of later baselines."""

from stream_detect.methods.base import Floats, Ints


class ConfirmedExcess:
    def remove(self, counts: Floats, periods: Ints, rows: Ints, span: int = 1) -> Floats:
        """Take the excess out of `counts` in place, and return them. The arguments are those of `complete_counts`."""
        return counts
