"""From the sums over the rows to each contrast's variance, skewness and z."""

import numpy as np
from scipy.special import chdtrc, ndtri

from qascreen.core.arrays import Floats
from qascreen.methods.score.statistic.contrasts import Contrasts
from qascreen.methods.score.statistic.distribution import NullDistribution, OwnTotals
from qascreen.methods.score.statistic.shapes import Shapes
from qascreen.methods.score.statistic.statistics import ScoreStatistics
from qascreen.methods.score.statistic.sums import Sums
from qascreen.numerics.grouped import divide_or_zero

LEAST_RISE = -0.5  # a count cannot fall below nothing, and the score is only like a count
WITHIN_WEIGHTED = 0.2  # the least share of the variance that centring leaves under case weights


@np.errstate(all="ignore")
def statistics_of(
    sums: Sums, shapes: Shapes, null: NullDistribution, contrasts: Contrasts, own: OwnTotals
) -> ScoreStatistics:
    """Finish the contrasts of some features."""
    k, sampling, score = contrasts.time_weights, null.sampling[:, :, None], sums.score
    sparsity, df = (each.take(contrasts.shapes, axis=2) for each in (shapes.sparsity, shapes.df))
    # Nothing is taken off a variance that is the neighbours', and not the risk sets'.
    within = sums.variance - sums.between * (1 - sampling)
    if null.mean_square_weight > 1 + 1e-9:
        within = np.maximum(within, WITHIN_WEIGHTED * sums.variance)

    # On a feature's own rows, the variance follows their events or, with none, their scatter.
    scatter = own.squares - divide_or_zero(own.residuals**2, own.weight) * null.mean_square_weight
    dispersion = divide_or_zero(np.where(own.events > 0, own.events, scatter), own.variances)
    variance = within * (dispersion * null.inflation)[:, None, k]

    # The score is taken for a Poisson count, whose jumps are as large as the cumulants say or,
    # for a sparse shape, as those that were seen. `jump` is their size times the score.
    skew = sums.third_cumulant * score / within
    jump = np.maximum(skew, sparsity * divide_or_zero(sums.jumps_3, sums.jumps_2) * score).clip(0)
    if not null.exact:
        allowed = np.maximum(divide_or_zero(own.squares, own.variances), dispersion)[:, None, k]
        variance *= sums.clustered / sums.variance * _excess(sums, allowed * sums.clustered + jump)
        # A rare feature's skew is taken as it is, even for a shorter tail, if neighbours gave it.
        jump += sampling * sparsity * (skew - jump)

    least = 1e-12 * own.variances[:, None, k] / shapes.lines.shape[3]
    rounding = np.finfo(shapes.lines.dtype).eps ** 0.75 * sums.variance
    alive = (within > least + rounding) & (variance > 0) & (variance < np.inf)
    variance, rise = np.where(alive, variance, np.nan), np.maximum(jump / within, LEAST_RISE)
    standard = -score / np.sqrt(variance)
    z: Floats
    z, skewness = standard * poisson_shrinkage(rise), rise / (standard + (standard == 0))
    parts: tuple[Floats, ...]
    if z.shape[1] == 1:
        parts = np.where(alive, -score, np.nan)[:, 0], variance[:, 0], skewness[:, 0] + 0.0
        z, df, signed = z[:, 0], alive[:, 0], True
    else:
        chi_squared, df = chi_squared_of(z, df)
        z, signed = normal_equivalent(chi_squared, df), False
        parts = chi_squared, *np.full((2, *z.shape), np.nan)
    moments = [each.astype(np.float32) for each in parts]
    return ScoreStatistics(
        moments[0], moments[1], moments[2], df.astype(np.int16), z.astype(np.float32),
        shapes.raw_share.astype(np.float32), np.full(len(z), signed),
        np.full(len(z), np.nan, np.float32),
    )  # fmt: skip


def chi_squared_of(z: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Add up the columns along axis 1. Return the chi-squared, and its degrees of freedom."""
    df = np.ceil(((z == z) * shares).sum(axis=1) - 0.25)
    return np.where(df > 0, np.nansum(z * z * shares, axis=1), np.nan), df


def normal_equivalent(chi_squared: Floats, df: Floats) -> Floats:
    """Give the z that has the same two-sided p-value."""
    p = chdtrc(df.clip(1), chi_squared)
    far = chi_squared - (df - 1) * (np.log(chi_squared.clip(1) / df.clip(1)) + 1)
    return np.where(p > 1e-300, -ndtri(p / 2), far.clip(0) ** 0.5)


def poisson_shrinkage(rise: Floats) -> Floats:
    """Set a Poisson count's likelihood ratio z against its normal z, if it rose by this share."""
    exact = np.sqrt(2 * ((1 + rise) * np.log1p(rise) - rise) / (rise * rise))
    return np.where(np.abs(rise) > 1e-4, exact, 1 - rise / 6)


def _excess(sums: Sums, allowed: Floats) -> Floats:
    """Move to the sandwich as it goes from one to three errors above what the model allows.

    A real effect adds to the sandwich, by its jumps and by its mean, and that is allowed too.
    """
    allowed = allowed + (sums.score / sums.clustered) ** 2 * sums.clustered_2
    belief = np.clip((divide_or_zero(sums.sandwich - allowed, np.sqrt(sums.scatter)) - 1) / 2, 0, 1)
    return 1 + belief * (sums.sandwich / allowed - 1)
