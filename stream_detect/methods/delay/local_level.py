"""A Kalman filter for the final counts of a series whose level wanders, from counts that may be partial.

The level takes a random step each period, and a final count is Poisson around it with some extra noise. Both are in
proportion to the level. Of the final count, a share is known, which has a variance of its own.
"""

from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats

LEAST_LEVEL = 0.02
_SURPRISE = 2.5  # standard deviations
_STEPS, _NOISES = (each.ravel() ** 2 for each in np.meshgrid(np.geomspace(0.02, 0.6, 9), [0, 0.05, 0.1, 0.2, 0.4, 0.8]))


class NormalEstimate(NamedTuple):
    mean: Floats
    variance: Floats


class LocalLevel(NamedTuple):
    step: Floats  # the variance of a step, over the level squared
    noise: Floats  # likewise, of a count's extra noise

    @classmethod
    def fitted(cls, counts: Floats) -> tuple["LocalLevel", NormalEstimate]:
        """The likeliest model for these final counts, and the level before each of them and after the last."""
        start = np.full(len(_STEPS), max(np.nansum(counts[:4]) / 4, LEAST_LEVEL))
        models, levels, misfit = cls(_STEPS, _NOISES), [NormalEstimate(start, start**2 + start)], np.zeros(len(start))
        for count in counts:
            mean, variance = models._ahead(levels[-1])
            if not np.isnan(count):
                spread = variance + mean + models.noise * mean**2
                misfit += np.log(spread) + 9 * np.log1p((count - mean) ** 2 / spread / 8)  # Student's t
            levels.append(models.observe(levels[-1], count, 1.0, 0.0)[0])
        best = int(misfit.argmin())
        return cls(_STEPS[best], _NOISES[best]), NormalEstimate(*np.array(levels)[:, :, best].T)

    def observe(
        self, level: NormalEstimate, so_far: Floats, share: Floats | float, share_variance: Floats | float
    ) -> tuple[NormalEstimate, NormalEstimate]:
        """Take in the next period, in which NaN is no news. Returns the level and the period's final count."""
        mean, variance = self._ahead(level)
        own = mean + self.noise * mean**2
        reporting = mean * share * (1 - share) + (mean**2 + variance) * share_variance
        share = np.where(np.isnan(so_far), 0.0, share)
        surprise = np.nan_to_num(so_far - share * mean)
        spread = share**2 * (variance + own) + reporting + 1e-12
        # A count far too high is the start of an outbreak, which must not be smoothed away.
        jump = (surprise.clip(0) ** 2 / _SURPRISE**2 - spread).clip(0) * (so_far > 2) / np.maximum(share, 0.05) ** 2
        variance, spread = variance + jump, spread + share**2 * jump

        def updated(prior: Floats) -> NormalEstimate:
            gain = share * prior / spread
            return NormalEstimate(np.maximum(mean + gain * surprise, LEAST_LEVEL), prior * (1 - gain * share))

        return updated(variance), updated(variance + own)

    def _ahead(self, level: NormalEstimate) -> NormalEstimate:
        return NormalEstimate(level.mean, level.variance + self.step * level.mean * (level.mean + 1))
