"""Take one step for the coefficients of `baseline` and for their priors. The symbols are those of `baseline`."""

from stream_detect.methods.base import Floats
from stream_detect.methods.multiscale.workspace import (
    BETA,
    COSINES,
    EXPOSURE,
    FIRST,
    GRADIENT,
    MAX_PRIOR,
    MU,
    NUMBER,
    PRIOR,
    SECOND,
    SINES,
    STEP,
    THIRD,
    W,
    Y,
)
from stream_detect.methods.numerics.compiled import lanes_kernel
from stream_detect.methods.numerics.lane_tables import total
from stream_detect.methods.numerics.lanes import WIDTH, exp, filled, read, where, write

# A term that is shrunk to 0 is still uncertain, so its prior keeps this share of the variance that the counts leave.
_MIN_PRIOR = 0.5


@lanes_kernel
def predict(x: Floats, terms: Floats, size: int, weeks: Floats) -> None:
    """Work out mu from the `size` coefficients."""
    for at in range(0, weeks.shape[1], WIDTH):
        one, other = filled(0.0), filled(0.0)
        for term in range(0, size, 2):
            one += terms[BETA, term] * read(x, term, at)
            other += terms[BETA, term + 1] * read(x, term + 1, at)
        write(weeks, MU, at, one + other)
    for at in range(0, weeks.shape[1], WIDTH):
        write(weeks, MU, at, read(weeks, EXPOSURE, at) * exp(read(weeks, MU, at)) + 1e-9)


@lanes_kernel
def step(x: Floats, weeks: Floats, terms: Floats, covariance: Floats, noise: float, growth: float) -> float:
    """Take one Newton step for beta, and return its squared length in standard errors."""
    size, moved, longest = len(covariance), 0.0, 1.0
    _differentiate(x, weeks, terms, covariance, noise, growth)
    for term in range(size):
        precision = 1 / terms[PRIOR, term]
        terms[GRADIENT, term] -= terms[BETA, term] * precision
        covariance[term, term] += precision
    _invert(covariance, terms)
    for at in range(0, size, WIDTH):
        steps = filled(0.0)
        for term in range(size):
            steps += read(covariance, term, at) * terms[GRADIENT, term]
        write(terms, STEP, at, steps)
    for term in range(size):
        moved, longest = moved + terms[STEP, term] * terms[GRADIENT, term], max(longest, abs(terms[STEP, term]))
    for at in range(0, size, WIDTH):  # Far from the answer, a whole step overshoots.
        write(terms, BETA, at, read(terms, BETA, at) + read(terms, STEP, at) / longest)
    return moved


@lanes_kernel
def _differentiate(x: Floats, weeks: Floats, terms: Floats, information: Floats, noise: float, growth: float) -> None:
    """Work out the gradient and the information matrix of the counts.

    A product of two waves is a sum of two others, so the sums of single waves give all the sums of products.
    """
    size, per_noise = len(information), filled(1 / noise)
    ga = gb = ma = mb = tb = filled(0.0)
    for at in range(0, weeks.shape[1], WIDTH):
        mu, years = read(weeks, MU, at), read(x, 1, at)
        scale = read(weeks, W, at) * (1 / (noise + growth * mu) if growth > 0 else per_noise)
        surplus, mass = scale * (read(weeks, Y, at) - mu), scale * mu
        moment = mass * years
        write(weeks, FIRST, at, surplus)
        write(weeks, SECOND, at, mass)
        write(weeks, THIRD, at, moment)
        ga, gb, ma, mb, tb = ga + surplus, gb + surplus * years, ma + mass, mb + moment, tb + moment * years
    terms[GRADIENT, 0], terms[GRADIENT, 1], information[1, 1] = total(ga), total(gb), total(tb)
    information[0, 0] = terms[COSINES, 0] = total(ma)
    information[0, 1] = information[1, 0] = total(mb)
    for i in range(2, size, 2):  # Each pass takes one harmonic of the model, and one that only the products need.
        higher = size - 2 + i
        ga = gb = ma = mb = mc = md = ta = tb = filled(0.0)
        for at in range(0, weeks.shape[1], WIDTH):
            surplus, mass, moment = read(weeks, FIRST, at), read(weeks, SECOND, at), read(weeks, THIRD, at)
            a, b = read(x, i, at), read(x, i + 1, at)
            ga, gb, ma, mb = ga + surplus * a, gb + surplus * b, ma + mass * a, mb + mass * b
            ta, tb = ta + moment * a, tb + moment * b
            mc, md = mc + mass * read(x, higher, at), md + mass * read(x, higher + 1, at)
        terms[GRADIENT, i], terms[GRADIENT, i + 1] = total(ga), total(gb)
        information[i, 0] = information[0, i] = terms[COSINES, i // 2] = total(ma)
        information[i + 1, 0] = information[0, i + 1] = terms[SINES, i // 2] = total(mb)
        information[i, 1] = information[1, i] = total(ta)
        information[i + 1, 1] = information[1, i + 1] = total(tb)
        terms[COSINES, higher // 2], terms[SINES, higher // 2] = total(mc), total(md)
    cosines, sines = terms[COSINES], terms[SINES]
    for one in range(1, size // 2):
        for other in range(1, one + 1):
            i, j, less, more = 2 * one, 2 * other, one - other, one + other
            information[i, j] = information[j, i] = (cosines[less] + cosines[more]) / 2
            information[i + 1, j + 1] = information[j + 1, i + 1] = (cosines[less] - cosines[more]) / 2
            information[i, j + 1] = information[j + 1, i] = (sines[more] - sines[less]) / 2
            information[i + 1, j] = information[j, i + 1] = (sines[more] + sines[less]) / 2


@lanes_kernel
def _invert(matrix: Floats, terms: Floats) -> None:
    """Invert the matrix in place by Gauss-Jordan elimination. A positive definite matrix needs no pivoting."""
    size = len(matrix)
    for pivot in range(size):
        inverse = 1 / matrix[pivot, pivot]
        for block in range(1, matrix.shape[1] // WIDTH + 1):  # The pivot's own column must be the last to change.
            at = (pivot // WIDTH + block) * WIDTH
            at -= matrix.shape[1] if at >= matrix.shape[1] else 0
            is_pivot = read(terms, NUMBER, at) == pivot
            scaled = where(is_pivot, 1.0, read(matrix, pivot, at)) * inverse
            for row in range(size):
                write(matrix, row, at, where(is_pivot, 0.0, read(matrix, row, at)) - matrix[row, pivot] * scaled)
            write(matrix, pivot, at, scaled)


@lanes_kernel
def shrink(terms: Floats, covariance: Floats, update: bool) -> float:
    """Update the priors, and return how many parameters the counts determine. A harmonic's two terms share a prior."""
    beta, prior, parameters = terms[BETA], terms[PRIOR], 1.0
    for last in range(1, len(covariance), 2):
        first, squares, determined = max(last - 1, 1), 0.0, 0.0
        for term in range(first, last + 1):
            squares += beta[term] ** 2
            determined += 1 - covariance[term, term] / prior[term]
        if update and determined > 1e-6:
            floor = _MIN_PRIOR * prior[last] * ((last + 1 - first) / determined - 1)
            prior[first] = prior[last] = min(terms[MAX_PRIOR, last], max(squares / determined, floor) + 1e-12)
        parameters += determined
    return parameters
