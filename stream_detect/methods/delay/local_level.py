"""A Kalman filter that estimates the final counts of a series from counts that may still be partial.

The series has a level, which takes a random step in each period. A final count is Poisson around that level, with some
extra noise. Both the step and the noise are in proportion to the level. Only a share of the final count is known so
far, and that share has a variance of its own.
"""

from typing import NamedTuple

import numpy as np

from stream_detect.methods.base import Floats

MIN_LEVEL = 0.02
_SURPRISE = 2.5  # A count more than this many standard deviations too high is taken for a jump in the level.
_STEPS, _NOISES = (each.ravel() ** 2 for each in np.meshgrid(np.geomspace(0.02, 0.6, 9), [0, 0.05, 0.1, 0.2, 0.4, 0.8]))


class NormalEstimate(NamedTuple):
    mean: Floats
    variance: Floats


class LocalLevel(NamedTuple):
    """The variances of the level's `step` and of a count's extra `noise`, each divided by the level squared."""

    step: Floats
    noise: Floats

    @classmethod
    def fitted(cls, counts: Floats) -> tuple["LocalLevel", NormalEstimate]:
        """Return the likeliest model for these final counts, and the level before each count and after the last."""
        start = np.full(len(_STEPS), max(np.nansum(counts[:4]) / 4, MIN_LEVEL))
        models, levels, misfit = cls(_STEPS, _NOISES), [NormalEstimate(start, start**2 + start)], np.zeros(len(start))
        for count in counts:
            mean, variance = models._ahead(levels[-1])
            if not np.isnan(count):
                spread = variance + mean + models.noise * mean**2
                # The errors are taken to follow Student's t, so that one odd count does not choose the model.
                misfit += np.log(spread) + 9 * np.log1p((count - mean) ** 2 / spread / 8)
            levels.append(models.observe(levels[-1], count, 1.0, 0.0)[0])
        best = int(misfit.argmin())
        return cls(_STEPS[best], _NOISES[best]), NormalEstimate(*np.array(levels)[:, :, best].T)

    def observe(
        self, level: NormalEstimate, so_far: Floats, share: Floats | float, share_variance: Floats | float
    ) -> tuple[NormalEstimate, NormalEstimate]:
        """Take in the next period, and return the new level and the estimate of the period's final count.

        Args:
            level: The level after the period before.
            so_far: The cases known so far. NaN means that nothing is known.
            share: The share of the final count that is usually known by now.
            share_variance: The variance of that share from period to period.
        """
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
            return NormalEstimate(np.maximum(mean + gain * surprise, MIN_LEVEL), prior * (1 - gain * share))

        return updated(variance), updated(variance + own)

    def _ahead(self, level: NormalEstimate) -> NormalEstimate:
        return NormalEstimate(level.mean, level.variance + self.step * level.mean * (level.mean + 1))
