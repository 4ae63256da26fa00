"""Fit the regression of either Farrington method to every series, on the weeks that the method has chosen."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Floats, History, Ints, Reasons
from stream_detect.methods.baselines import add_reason, assessable, counts_and_exposure, has_exposure, too_many_missing
from stream_detect.methods.farrington.quasi_poisson import QuasiPoissonFit, QuasiPoissonModel, fit_quasi_poisson
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.season.reference_weeks import ReferenceWeekOptions, min_counts_of

_MIN_TREND_YEARS = 3


class FarringtonRegressionOptions(ReferenceWeekOptions, frozen=True, kw_only=True):
    """Both Farrington methods have these options."""

    alpha: Annotated[
        float, Meta(ge=1e-15, lt=0.5, description="This is the one-sided probability of a false alarm in one week.")
    ] = 0.005
    reweight: Annotated[bool, Meta(description="If true, past outbreaks in the baseline are weighted down.")] = True
    trend: Annotated[
        bool, Meta(description="If true, the baseline may have a linear trend. This needs `years` of 3 or more.")
    ] = True


@dataclass(frozen=True)
class WeeklyBaseline:
    """The regression for one period, on the baseline `weeks`. `QuasiPoissonModel` describes the last three fields."""

    options: FarringtonRegressionOptions
    history: History
    weeks: Ints
    level: Ints
    critical_t: Floats
    outlier: float

    @property
    def model(self) -> QuasiPoissonModel:
        return QuasiPoissonModel(
            time=(self.weeks - self.history.period).astype(np.float64),
            level=self.level,
            min_counts=min_counts_of(self.weeks),
            trend=self.options.trend and self.options.years >= _MIN_TREND_YEARS,
            critical_t=self.critical_t,
            outlier=self.outlier if self.options.reweight else np.inf,
        )

    def sample(self, columns: Ints) -> tuple[Floats, Floats | None]:
        """Return the counts of the baseline weeks, and their exposure if the method uses the population."""
        return counts_and_exposure(self.history, self.weeks, columns, has_exposure(self.options))

    def fit(self) -> tuple[QuasiPoissonFit, Reasons]:
        """Fit every series. Return the fits, and a reason for each series that has too little history."""
        history, model = self.history, self.model
        reason = history.too_short(history.period - int(self.weeks[0]))
        fits = np.full((len(QuasiPoissonFit._fields), len(reason)), np.nan)

        def work(columns: Ints) -> None:
            fits[:, columns] = fit_quasi_poisson(model, *self.sample(columns))

        in_chunks(work, assessable(reason))
        fit = QuasiPoissonFit(*fits)
        baseline = f"{len(self.weeks)} baseline weeks{', some at this time of year' if self.level.any() else ''}"
        add_reason(reason, np.isnan(fit.expected), too_many_missing(self.options, model.min_counts, baseline))
        return fit, reason
