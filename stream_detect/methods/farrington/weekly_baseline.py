"""What the two Farrington methods share: from a choice of earlier weeks to each series' fit, or its reason."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from msgspec import Meta

from stream_detect.methods.base import Floats, History, Ints, Reasons, has_reason
from stream_detect.methods.farrington.quasi_poisson import Fit, Model, fit_quasi_poisson
from stream_detect.methods.numerics.chunks import in_chunks
from stream_detect.methods.season.reference_weeks import AnchoredOptions, least_weeks

# As the expected count goes to zero, so does the threshold, and scores lose all meaning.
LEAST_EXPECTED = 0.02
_TREND_YEARS = 3


class RegressionOptions(AnchoredOptions, frozen=True, kw_only=True):
    """The options of both Farrington methods."""

    alpha: Annotated[float, Meta(ge=1e-15, lt=0.5, description="The one-sided false-alarm probability.")] = 0.005
    reweight: Annotated[bool, Meta(description="Weight past outbreaks down.")] = True
    trend: Annotated[bool, Meta(description="Allow a linear trend, given 3 years or more.")] = True


@dataclass(frozen=True)
class WeeklyBaseline:
    """The regression for one period. `critical_t` and `outlier` are those of `Model`."""

    options: RegressionOptions
    history: History
    weeks: Ints
    level: Ints
    critical_t: Floats
    outlier: float

    @property
    def model(self) -> Model:
        return Model(
            time=(self.weeks - self.history.period).astype(np.float64),
            level=self.level,
            least=least_weeks(self.weeks),
            trend=self.options.trend and self.options.years >= _TREND_YEARS,
            critical_t=self.critical_t,
            outlier=self.outlier if self.options.reweight else np.inf,
        )

    def sample(self, columns: Ints) -> tuple[Floats, Floats | None]:
        """The counts and the exposure. A week whose population is needed and not known is missing."""
        counts = self.history.counts(self.weeks, columns)
        if not self.options.needs_population:
            return counts, None
        people = self.history.population(np.append(self.weeks, self.history.period), columns)
        people[~(people > 0)] = np.nan
        exposure = people[:-1] / people[-1]
        counts[np.isnan(exposure)] = np.nan
        return counts, exposure

    def fit(self) -> tuple[Fit, Reasons]:
        history, model = self.history, self.model
        reason = history.too_short(history.period - int(self.weeks[0]))
        ready = np.flatnonzero(~has_reason(reason))
        fits = np.full((len(Fit._fields), len(reason)), np.nan)

        def work(columns: Ints) -> None:
            fits[:, columns] = fit_quasi_poisson(model, *self.sample(columns))

        in_chunks(work, ready)
        fit = Fit(*fits)
        reason[ready[np.isnan(fit.expected[ready])]] = (
            f"needs {'counts and a population' if self.options.needs_population else 'counts'} in {model.least} of "
            f"its {len(self.weeks)} baseline weeks{', some at this time of year' if self.level.any() else ''}; "
            "too many are missing or excluded"
        )
        return fit, reason
