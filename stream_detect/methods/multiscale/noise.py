"""Take one step for the weights, the dispersion and the autocorrelation of `baseline`, whose symbols it uses."""

import math

from stream_detect.methods.base import Floats
from stream_detect.methods.multiscale.workspace import FIRST, KNOWN, LAGGED, LAGS, MU, RISE, SECOND, Places, W, Y
from stream_detect.methods.numerics.compiled import inlined, lanes_kernel
from stream_detect.methods.numerics.lane_tables import total
from stream_detect.methods.numerics.lanes import WIDTH, Lanes, any_lane, filled, log, read, where, write

_OUTBREAK_TAIL, _OUTAGE_TAIL = 0.004, 1e-5
_MIN_MEAN, _MIN_PHI, _MIN_NOISE = 0.02, 1.001, 0.5
_MIN_INFORMATION = 0.4  # A week with enough cases says at least this much about log phi. A normal count has 0.5.
_GROWTH_EVIDENCE = 2.0  # The dispersion grows with the mean only on evidence of this many standard errors.
_MAX_MULTIPLIED = 24  # The probability of a count up to this is quicker to get by a product than by logarithms.


@lanes_kernel
def pearson(weeks: Floats) -> float:
    """Return Pearson's estimate of phi."""
    squares = weight = filled(0.0)
    for at in range(0, weeks.shape[1], WIDTH):
        mu, w = read(weeks, MU, at), read(weeks, W, at)
        surplus = read(weeks, Y, at) - mu
        squares, weight = squares + w * surplus * surplus / (mu + _MIN_MEAN), weight + w
    return float(max(_MIN_PHI, total(squares) / total(weight)))


@lanes_kernel
def update_noise(
    weeks: Floats,
    with_cases: Places,
    rho: Floats,
    phi: float,
    growth: float,
    leverage: float,
    n: float,
    may_grow: bool,
) -> tuple[float, float, float]:
    """Update w, take a scoring step for phi and growth on the negative binomial likelihood, and update rho.

    Return phi, growth and the variance of log phi. A few high weeks affect the likelihood far less than they affect
    Pearson's statistic. The fit takes the share `leverage` out of the residuals' variance and covariances, so that
    share is put back.
    """
    _weigh(weeks, phi, growth)
    _update_rises(weeks, with_cases, phi, growth)
    score, information, squares, model_squares, useful_weeks = _score_weeks(weeks, phi, growth)
    # With lighter tails than the model's, as when batches alternate, the squared scores understate the information,
    # and the steps would overshoot for ever.
    information = max(information, _MIN_INFORMATION * useful_weeks)
    # Counts far steadier than Poisson's leave only the fit's own smooth error, which is no autocorrelation.
    squares = max(squares, _MIN_NOISE * model_squares)
    for lag in range(LAGS):
        if lag and rho[lag - 1] == 0:  # No lag may have more autocorrelation than the one before it.
            rho[lag] = 0.0
            continue
        products = filled(0.0)
        for at in range(0, weeks.shape[1], WIDTH):
            products += read(weeks, LAGGED, at) * read(weeks, LAGGED, at - lag - 1)
        estimate, most = total(products) / squares * (1 - leverage) + leverage, rho[lag - 1] if lag else 0.9
        rho[lag] = min(most, estimate - 1 / (n * estimate)) if estimate * math.sqrt(n) > 1 else 0.0
    if may_grow or growth > 0:
        base_phi, grown = _update_growth(weeks, phi, growth, information / useful_weeks, leverage)
        if grown > 0:
            return base_phi, grown, 2 / information
    step = min(1.0, max(-1.0, score / information + leverage))
    return max(_MIN_PHI, phi * math.exp(step)), 0.0, 1 / information


@lanes_kernel
def _weigh(weeks: Floats, phi: float, growth: float) -> None:
    """Weight down the weeks that look like an outbreak or an outage."""
    for at in range(0, weeks.shape[1], WIDTH):
        y, known, mu = read(weeks, Y, at), read(weeks, KNOWN, at), max(read(weeks, MU, at), _MIN_MEAN)
        ratio = phi + growth * mu
        far = known * (y - mu) * (y - mu) > 7 * ratio * mu  # No nearer week is rare enough.
        # In a sparse series every case is far, but a lower bound of its tail shows that a single one is not rare.
        far &= ~((y == 1) & (2 * mu * (1 - mu) > _OUTBREAK_TAIL * (1 + ratio)))
        write(weeks, W, at, where(far, -1.0, known))
        for week in range(at, at + WIDTH if any_lane(far) else at):
            if weeks[W, week] < 0:
                mean = max(weeks[MU, week], _MIN_MEAN)
                weeks[W, week] = _weight_of(weeks[Y, week], mean, phi + growth * mean)


@inlined
def _weight_of(count: float, mu: float, phi: float) -> float:
    """Return the weight of a count that is far from its mean."""
    r, odds = mu / (phi - 1), (phi - 1) / phi
    if 0 <= count <= _MAX_MULTIPLIED and count == int(count):
        rising = factorial = 1.0
        for below in range(int(count)):
            rising, factorial = rising * (r + below) * odds, factorial * (below + 1)
        mass = math.exp(-r * math.log(phi)) * rising / factorial
    else:
        log_mass = math.lgamma(count + r) - math.lgamma(r) - math.lgamma(count + 1) + count * math.log(odds)
        mass = math.exp(log_mass - r * math.log(phi))
    # Estimate the count's tail as if the probabilities went on falling as fast as they fall at the count.
    if count < mu:
        return min(1.0, mass / (1 - count / ((count - 1 + r) * odds)) / _OUTAGE_TAIL)
    return min(1.0, mass * phi * (count + 1) / (count + phi - mu) / _OUTBREAK_TAIL)


@lanes_kernel
def _update_rises(weeks: Floats, with_cases: Places, phi: float, growth: float) -> None:
    """Set RISE to r · (ψ(y + r) − ψ(r)), where r is the size of the negative binomial distribution.

    This is the slowest part of the score, and it is 0 in a week with no case. So only the other weeks are taken.
    """
    for index in range(len(with_cases)):
        weeks[FIRST, index], weeks[SECOND, index] = weeks[Y, with_cases[index]], weeks[MU, with_cases[index]]
    for at in range(0, len(with_cases), WIDTH):
        mu = read(weeks, SECOND, at)
        r = mu / (phi + growth * mu - 1) if growth > 0 else mu * (1 / (phi - 1))
        write(weeks, SECOND, at, r)
        write(weeks, FIRST, at, _digamma_ratio(r, max(read(weeks, FIRST, at), 1.0) - 1))
    for at in range(0, len(with_cases), WIDTH):
        write(weeks, FIRST, at, 1 + read(weeks, SECOND, at) * _log1p(read(weeks, FIRST, at)))
    for index in range(len(with_cases)):
        weeks[RISE, with_cases[index]] = weeks[FIRST, index]


@inlined
def _digamma_ratio(low: Lanes, more: Lanes) -> Lanes:
    """Return exp(ψ(low + more + 1) − ψ(low + 1)) − 1. It takes exp ψ(u + ½) as u + u/(24u² + 2.14), within 0.2%."""
    u, v = low + 0.5, low + more + 0.5
    below, above = 24 * u * u + 2.14, 24 * v * v + 2.14
    return (more * below * above + v * below - u * above) / (u * above * (below + 1))


@inlined
def _log1p(x: Lanes) -> Lanes:
    """Return log(1 + x). The second term puts back what the rounding of 1 + x takes from a small x."""
    return log(1 + x) + where(x < 1, x - ((1 + x) - 1), 0.0)


@lanes_kernel
def _score_weeks(weeks: Floats, phi: float, growth: float) -> tuple[float, float, float, float, float]:
    """Return the sums that `update_noise` needs. Leave the residuals in LAGGED, and the scores in SECOND."""
    score = information = squares = model_squares = useful_weeks = filled(0.0)
    ratio, per_extra, per_ratio, log_ratio = filled(phi), filled(1 / (phi - 1)), filled(1 / phi), filled(math.log(phi))
    for at in range(0, weeks.shape[1], WIDTH):
        mu, w = read(weeks, MU, at), read(weeks, W, at)
        if growth > 0:
            ratio = phi + growth * mu
            per_both = 1 / (ratio * (ratio - 1))
            per_extra, per_ratio, log_ratio = ratio * per_both, (ratio - 1) * per_both, log(ratio)
        # `slope` is the derivative of the log-likelihood in log mu, and `phi_score` is its derivative in log ratio.
        slope = read(weeks, RISE, at) - mu * per_extra * log_ratio
        phi_score = (read(weeks, Y, at) - mu - ratio * slope) * per_extra
        scale = w * math.sqrt(ratio / (mu + _MIN_MEAN))
        residual = slope * scale
        write(weeks, SECOND, at, w * phi_score)
        write(weeks, LAGGED, at, residual)
        score, information = score + w * phi_score, information + w * phi_score * phi_score
        squares, model_squares = squares + residual * residual, model_squares + scale * scale * (mu * per_ratio)
        useful_weeks += w * min(mu * per_ratio, 1.0)
    return total(score), 1 + total(information), total(squares), 1e-100 + total(model_squares), total(useful_weeks)


@lanes_kernel
def _update_growth(
    weeks: Floats, phi: float, growth: float, information: float, leverage: float
) -> tuple[float, float]:
    """Take a scoring step for phi and growth together, and return both. Growth leaves 0 only on clear evidence.

    `information` is that of one week with enough cases.
    """
    scores = scores_by_mu = weights = weights_by_mu = weights_by_square = filled(0.0)
    for at in range(0, weeks.shape[1], WIDTH):
        mu = read(weeks, MU, at)
        per_ratio = 1 / (phi + growth * mu) if growth > 0 else filled(1 / phi)
        weight = read(weeks, W, at) * information * min(mu * per_ratio, 1.0) * per_ratio
        each, weight = read(weeks, SECOND, at) * per_ratio + leverage * weight, weight * per_ratio
        scores, scores_by_mu, weights = scores + each, scores_by_mu + each * mu, weights + weight
        weights_by_mu, weights_by_square = weights_by_mu + weight * mu, weights_by_square + weight * mu * mu
    by_phi, by_growth, both = total(scores), total(scores_by_mu), total(weights_by_mu)
    of_phi, of_growth = 1e-100 + total(weights), 1e-100 + total(weights_by_square)
    score, apart = by_growth - both / of_phi * by_phi, of_growth * (1 + 1e-6) - both * both / of_phi
    if growth == 0 and score < _GROWTH_EVIDENCE * math.sqrt(apart):
        return phi, 0.0
    updated = max(_MIN_PHI, phi + (by_phi - both * score / apart) / of_phi)
    return updated, growth + (by_growth - both * (updated - phi)) / of_growth
