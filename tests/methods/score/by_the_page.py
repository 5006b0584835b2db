"""The score test as docs/method.md defines it, for one numeric feature and whole subjects.

This uses none of qascreen's code, and is slow and direct: a sum over risk sets is a product with
a matrix of times by subjects. The sections are numbered as on the page, and the constants are
those of its table. Start at `screen_one`, which is at the end.

In the shapes of arrays, n counts the subjects, T the times of events, and K the weights in time.
Functions of the subjects are the rows of a matrix.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy.stats import cauchy, norm

TINY = 1e-300  # added to a divisor, so that 0 over 0 is 0
ROUND_OFF = 1e-9  # a difference that is smaller than this is none

TREND, BEND, RAW, WAVE, TOP, BOTTOM = range(6)
OVERALL, EARLY, LATE, CROSSING = range(4)
LOWER, UPPER, SPREAD = EARLY, LATE, CROSSING  # what an uncensored outcome has in their places


@dataclass
class Study:
    """Everything but the feature. Each array has one value for each subject."""

    y: ndarray  # the time, or the uncensored outcome
    event: ndarray | None  # None for an uncensored outcome
    entry: ndarray
    competing: ndarray  # whether follow-up ended in a competing event
    weights: ndarray
    stratum: ndarray  # numbered from 0
    cluster: ndarray  # numbered from 0
    covariates: ndarray  # (q, n), where q may be 0
    arm: ndarray | None  # 0 or 1, if the test is of the feature's interaction with it

    @property
    def n(self):
        return len(self.y)

    @property
    def is_survival(self):
        return self.event is not None

    @property
    def has_covariates(self):
        return len(self.covariates) > 0

    @property
    def has_weights(self):
        return np.ptp(self.weights) > 0

    @property
    def has_interaction(self):
        return self.arm is not None

    @property
    def n_events(self):
        return self.event.sum() if self.is_survival else self.n

    @property
    def strata(self):
        return indicators(self.stratum)

    @property
    def cell(self):
        """Number the groups that have their own baseline: the strata, or each arm of each."""
        if self.has_interaction:
            return 2 * self.stratum + self.arm
        return self.stratum


# Tools


def indicators(group):
    """Give a (groups, n) matrix, which is 1 where a subject is in a group."""
    return np.eye(group.max() + 1)[group].T


def same(group):
    """Give an (n, n) matrix, which is true where two subjects are in one group."""
    return group[:, None] == group


def midranks(values, weights):
    """Give the share of the weight below each value, counting half of that tied with it.

    The weights are (n,), or (n, n) if each value is ranked under weights of its own.
    """
    below = (np.sign(values[:, None] - values) + 1) / 2
    return (below * weights).sum(axis=-1) / weights.sum(axis=-1)


def normal_scores(values):
    return norm.ppf(midranks(values, np.ones(len(values))))


def orthogonalised(values, functions, weights):
    """Give the residuals of the weighted least-squares fit of `values` to some functions."""
    functions = np.array(functions)
    root = np.sqrt(weights)
    coefficients = np.linalg.lstsq((functions * root).T, (values * root).T)[0]
    return values - coefficients.T @ functions


def evenly_spaced(count):
    """Give the points that cut (0, 1) into `count + 1` equal parts."""
    return np.arange(1, count + 1) / (count + 1)


# 1. The null model


def knots_of_covariates(study):
    q = max(len(study.covariates), 1)
    return int(np.clip(study.n_events / 40 / np.sqrt(q), 1, 6))


def splines(covariates, knots):
    """Enter each covariate as itself, and as a linear spline of its normal score."""
    functions = []
    for covariate in covariates:
        score = normal_scores(covariate)
        hinges = [np.maximum(score - knot, 0) for knot in norm.ppf(evenly_spaced(knots))]
        functions += [covariate, score, *hinges]
    return functions


def standardised_splines(study):
    """Give the covariates' splines, made uncorrelated, with a mean of 0 and a variance of 1."""
    functions = splines(study.covariates, knots_of_covariates(study))
    functions = np.reshape(functions, (-1, study.n))
    centred = functions - functions.mean(axis=1, keepdims=True)
    orthonormal, _ = np.linalg.qr(centred.T)
    return orthonormal.T * np.sqrt(study.n)


@dataclass
class RiskSets:
    """One risk set for each time at which a cell has an event, of any cause."""

    time: ndarray  # (T,)
    earlier: ndarray  # (T, T): whether the second set comes before the first, in the same cell
    followed: ndarray  # (T, n): whether the subject is under observation
    at_risk: ndarray  # (T, n): Y_i(t), which lasts beyond a competing event
    ended: ndarray  # (T, n): 1 at an event of any cause
    died: ndarray  # (T, n): dN_i(t)


def risk_sets(study):
    any_event = study.event | study.competing
    cells_and_times = np.column_stack([study.cell, study.y])
    cell, time = np.unique(cells_and_times[any_event], axis=0).T
    t = time[:, None]
    in_cell = study.cell == cell[:, None]
    earlier = same(cell) & (t > time)
    followed = in_cell & (study.entry < t) & (t <= study.y)
    ended = (in_cell & (study.y == t) & any_event).astype(float)

    # Fine and Gray keep a subject at risk after a competing event, with the chance of being
    # observed at t over that of being observed at the event. The chance is in proportion to the
    # number followed, over the Kaplan-Meier curve of all causes.
    number_followed = followed @ study.weights
    spared = 1 - ended @ study.weights / number_followed
    spared = np.where(spared > ROUND_OFF, spared, 1)
    kaplan_meier = np.where(earlier, spared, 1).prod(axis=1)
    observed = number_followed / kaplan_meier
    observed_at_own_event = observed @ ended
    after_competing_event = in_cell & (t > study.y) & study.competing
    lingering = after_competing_event * observed[:, None] / (observed_at_own_event + TINY)

    return RiskSets(
        time=time,
        earlier=earlier,
        followed=followed,
        at_risk=followed + lingering,
        ended=ended,
        died=ended * study.event,
    )


def cox_predictor(functions, sets, weights, ridge, offset=0.0):
    """Fit Cox's model with Breslow's ties by Newton's method, and give its (n,) predictor."""
    deaths = sets.died @ weights
    observed = weights * sets.died.sum(axis=0)
    beta = np.zeros(len(functions))
    for _ in range(30):
        risk = sets.at_risk * weights * np.exp(offset + beta @ functions)
        share_of_set = risk / (risk.sum(axis=1, keepdims=True) + TINY)
        expected = deaths @ share_of_set
        means = share_of_set @ functions.T
        gradient = functions @ (observed - expected) - ridge * beta
        information = (functions * expected) @ functions.T - (means.T * deaths) @ means
        step = np.linalg.solve(information + ridge * np.eye(len(beta)), gradient)
        # No step moves a predictor by more than 2, so that the method cannot overshoot.
        largest_move = np.abs(step @ functions).max()
        beta += step / max(1, largest_move / 2)
    return offset + beta @ functions


def hazards(sets, weights, predictor):
    """Give the (T, n) r_i dLambda(t), by Breslow's estimator."""
    relative_risk = np.exp(predictor)
    baseline = sets.died @ weights / (sets.at_risk @ (weights * relative_risk) + TINY)
    return np.outer(baseline, relative_risk)


# 2. Weights in time


@dataclass
class Residuals:
    """Each subject's residual under each weight in time. Every array is (K, n)."""

    m: ndarray
    variance: ndarray  # under the null model
    third_cumulant: ndarray  # under the null model
    jump: ndarray  # w(t) at the subject's event, and 0 without one


def weights_in_time(study, sets):
    """Give the (K, T) w(t)."""
    a = midranks(sets.time, sets.died @ study.weights).clip(0, 1)
    overall = np.ones(len(a))
    early = (1 - a) ** 2.5
    late = a**1.5
    crossing = a**0.5 - 2 / 3
    return np.array([overall, early, late, crossing])


def martingale_residuals(time_weights, sets, hazard):
    """Give m_i = integral of w dM_i, with the cumulants of a sum of binomial counts."""
    expected = sets.at_risk * hazard
    binomial_variance = time_weights**2 @ (expected * (1 - hazard))
    poisson_variance = time_weights**2 @ expected
    # Breslow's hazard can pass 1, where a binomial variance would be negative.
    variance = np.maximum(binomial_variance, poisson_variance / 10)
    third_cumulant = time_weights**3 @ (expected * (1 - hazard) * (1 - 2 * hazard))
    return Residuals(
        m=time_weights @ (sets.died - expected),
        variance=variance,
        third_cumulant=np.clip(third_cumulant, -variance, variance),
        jump=time_weights @ sets.died,
    )


def uncensored_residuals(values, weights):
    """Give the (K, n) functions of the midranks that stand for the weights in time."""
    u = midranks(values, weights)
    overall = -norm.ppf(u)
    lower = (1 - u) ** 5
    upper = -(u**5)
    spread = np.abs(norm.ppf(u)) ** 1.5
    return np.array([overall, lower, upper, spread])


def curves_and_products(study, predictor):
    """Give cubic splines of the linear predictor, and products of the covariates."""
    score = normal_scores(predictor.round(9))
    covariate_scores = np.array([normal_scores(covariate) for covariate in study.covariates])
    # The part of the predictor that is linear in the covariates gets curves of its own.
    linear = np.linalg.lstsq(covariate_scores.T, score)[0] @ covariate_scores
    linear /= linear.std()

    functions = [score**2, score**3, score, linear**2, linear**3]
    for first, second in combinations(covariate_scores, 2):
        functions.append(first * second)
    for knot in (0, 1.2, -1.2, 2, -2):
        functions.append(np.maximum(score - knot, 0) ** 3)
        functions.append(np.maximum(linear - knot, 0) ** 3)
    return functions[: study.n // 30]


def clearest_step(study, residual):
    """Give the step in a covariate at which a residual jumps most, or None if no jump is clear."""
    ones = np.ones(study.n)
    clearest = None
    largest_z = 2.75
    for covariate in study.covariates:
        steps = (covariate > np.unique(covariate)[:, None]).astype(float)
        smaller_side = np.minimum(steps.mean(axis=1), 1 - steps.mean(axis=1))
        steps = steps[smaller_side >= 0.05 - ROUND_OFF]
        smooth = [ones, *splines([covariate], knots_of_covariates(study))]
        sums_of_squares = (orthogonalised(steps, smooth, ones) ** 2).sum(axis=1)
        z = np.abs(steps @ residual) / np.sqrt(sums_of_squares * np.mean(residual**2))
        if z.max() > largest_z:
            largest_z = z.max()
            clearest = steps[z.argmax()]
    return clearest


def where_a_model_errs(study, predictor, overall_residual):
    """List the functions against which the residuals are orthogonalised."""
    functions = [*study.strata, *standardised_splines(study)]
    if study.has_covariates:
        functions += curves_and_products(study, predictor)
    for _ in range(3):
        left = orthogonalised(overall_residual, functions, study.weights)
        step = clearest_step(study, left * study.weights)
        if step is None:
            break
        functions.append(step)
    return functions


# 3. Shapes


@dataclass
class Feature:
    """A feature before any covariate is taken out. Each array is (n,), and 0 at a gap."""

    present: ndarray  # 1 where there is a value
    centred_rank: ndarray  # v - 1/2
    normal_score: ndarray
    centred: ndarray  # x, less the mean of its stratum
    rescaled: ndarray  # the same, brought to one variance in all strata
    n_values: int  # that are distinct


def ranked(x, study):
    present = np.where(np.isnan(x), 0.0, 1.0)
    n_values = len(np.unique(x[~np.isnan(x)]))
    x = np.nan_to_num(x)

    # A stratum ranks on its own not at all at 2 subjects, and fully from 30.
    same_stratum = same(study.stratum)
    on_its_own = np.clip((same_stratum.sum(axis=1) - 2) / (30 - 2), 0, 1)

    def blend(within_stratum, over_all):
        return on_its_own * within_stratum + (1 - on_its_own) * over_all

    rank_within = np.where(present, midranks(x, same_stratum * present + TINY), 0.5)
    rank_over_all = np.where(present, midranks(x, present), 0.5)

    centred = orthogonalised(x, study.strata, present) * present
    variance_within = same_stratum @ centred**2 / np.maximum(same_stratum @ present, 1)
    variance_over_all = np.average(centred**2, weights=present)
    return Feature(
        present=present,
        centred_rank=blend(rank_within, rank_over_all) - 0.5,
        normal_score=blend(norm.ppf(rank_within), norm.ppf(rank_over_all)),
        centred=centred,
        rescaled=centred / np.sqrt(blend(variance_within / variance_over_all, 1) + TINY),
        n_values=n_values,
    )


def shapes_of(feature, functions):
    """Give the (6, n) shapes, orthogonalised against some functions. One that is absent is 0."""
    absent = np.zeros(len(feature.present))

    def residual(values, *earlier_shapes):
        against = [*functions, *earlier_shapes]
        return orthogonalised(values, against, feature.present) * feature.present

    trend = residual(feature.normal_score)

    def as_large_as_the_trend(shape):
        if np.abs(shape).max() <= 1e-7:  # it is all round-off
            return absent
        return shape * np.linalg.norm(trend) / np.linalg.norm(shape)

    bend = absent
    if feature.n_values > 2:
        bend = as_large_as_the_trend(residual(feature.centred_rank**2, trend))
    wave = absent
    if feature.n_values > 3:
        wave = as_large_as_the_trend(residual(feature.centred_rank**3, trend, bend))
    raw = residual(feature.rescaled)
    top = trend + 0.7 * bend
    bottom = trend - 0.7 * bend
    return np.array([trend, bend, raw, wave, top, bottom])


def shapes_given_the_covariates(feature, study):
    """Give the shapes, and the number of functions that were taken out of them."""
    if study.has_interaction:
        functions = [np.ones(study.n), *standardised_splines(study)]
    else:
        q = max(len(study.covariates), 1)
        knots = min(knots_of_covariates(study), 12 // q)
        functions = [*study.strata, *splines(study.covariates, knots)]
    return shapes_of(feature, functions), len(functions)


def kurtosis(shape, present):
    return present.sum() * np.sum(shape**4) / np.sum(shape**2) ** 2


def nearness_to_binary(shape, present):
    """Skewness squared plus 1 never exceeds the kurtosis, and equals it only for two values."""
    squared_skewness = present.sum() * np.sum(shape**3) ** 2 / np.sum(shape**2) ** 3
    return (squared_skewness + 1) / kurtosis(shape, present)


# Steps 1 to 3 together, for each kind of outcome


@dataclass
class Centring:
    """The sets in which a shape is centred."""

    risk: ndarray  # (T, n): each subject's weight in each set
    died: ndarray  # (T, n)
    variance: ndarray  # (K, T): what each set adds to V, for a shape with a variance of 1
    surplus: ndarray  # (K, T): observed less expected events, among those who have the feature


def no_centring(n):
    nothing = np.zeros((1, 1))
    return Centring(risk=np.ones((1, n)), died=np.zeros((1, n)), variance=nothing, surplus=nothing)


@dataclass
class Model:
    """What the contrasts of one feature are made from."""

    shapes: ndarray  # (6, n)
    extra_score: ndarray  # (6, n): what an interaction adds to each subject's b_i m_i
    residuals: Residuals
    centring: Centring
    predictor: ndarray  # (n,), from the covariates
    fitted_on: ndarray  # (n,): 1 for the subjects that the null model was fitted to
    df_spent: int


def uncensored_model(study, shapes, df_spent):
    score = norm.ppf(midranks(study.y, study.weights))
    functions = [*study.strata, *standardised_splines(study)]
    predictor = score - orthogonalised(score, functions, study.weights)

    # An outcome with many ties keeps its own ranks, and any other takes those of its residuals.
    chance_of_a_tie = (same(study.y).sum() - study.n) / study.n**2
    tied = min(chance_of_a_tie / 0.02, 1)
    of_outcome = uncensored_residuals(study.y, study.weights)
    of_residual = uncensored_residuals(np.round(score - predictor, 10), study.weights)
    m = tied * of_outcome + (1 - tied) * of_residual
    m = orthogonalised(m, where_a_model_errs(study, predictor, m[OVERALL]), study.weights)

    residuals = Residuals(
        m=m,
        variance=mean_among_like(m**2, predictor, study.weights),
        third_cumulant=mean_among_like(m**3, predictor, study.weights),
        jump=np.zeros_like(m),
    )
    one_set_of_all = Centring(
        risk=study.weights[None],
        died=np.zeros((1, study.n)),
        variance=residuals.variance @ study.weights[:, None] ** 2,
        surplus=np.zeros((len(m), 1)),
    )
    return Model(
        shapes=shapes,
        extra_score=np.zeros_like(shapes),
        residuals=residuals,
        centring=one_set_of_all,
        predictor=predictor,
        fitted_on=np.ones(study.n),
        df_spent=df_spent,
    )


def survival_model(study, feature, shapes, df_spent):
    sets = risk_sets(study)
    predictor = cox_predictor(standardised_splines(study), sets, study.weights, ridge=0.001)
    hazard = hazards(sets, study.weights, predictor)
    expected = sets.at_risk * hazard
    time_weights = weights_in_time(study, sets)
    martingale = martingale_residuals(time_weights, sets, hazard)

    m = martingale.m
    if study.competing.any():
        m = m + correction_for_competing_risks(study, sets, time_weights, expected)
    if study.has_covariates:
        functions = where_a_model_errs(study, predictor, martingale.m[OVERALL])
        m = orthogonalised(m, functions, study.weights)

    variance_per_event = time_weights**2 * correction_for_ties(sets)
    centring = Centring(
        risk=sets.at_risk * study.weights * np.exp(predictor),
        died=sets.died,
        variance=variance_per_event * (expected @ study.weights**2),
        surplus=time_weights * ((sets.died - expected) @ (study.weights * feature.present)),
    )
    return Model(
        shapes=shapes,
        extra_score=np.zeros_like(shapes),
        residuals=replace(martingale, m=m, variance=variance_per_event @ expected),
        centring=centring,
        predictor=predictor,
        fitted_on=np.ones(study.n),
        df_spent=df_spent,
    )


# 4. Score and variance


def correction_for_ties(sets):
    """Give the (T,) factor (y - d) / (y - 1), which is 0 for a set of one."""
    y = sets.at_risk.sum(axis=1)
    d = sets.died.sum(axis=1)
    return np.where(y > 1 + ROUND_OFF, (y - d) / (y - 1 + TINY), 0).clip(0, 1)


def mean_among_like(values, predictor, weights):
    """Average some (K, n) values among the subjects with a like linear predictor."""
    if np.ptp(predictor) > ROUND_OFF:
        score = normal_scores(predictor.round(9))
        centres = [-2.2, -1.3, -0.45, 0.45, 1.3, 2.2]
        membership = np.array([np.interp(score, centres, peak) for peak in np.eye(6)])
    else:
        membership = np.ones((1, len(predictor)))
    # Each neighbourhood is steadied by 5 average subjects.
    average = np.average(values, axis=1, weights=weights)[:, None]
    totals = (values * weights) @ membership.T + 5 * average
    sizes = membership @ weights + 5
    return np.where(weights > 0, (totals / sizes) @ membership, 0)


@dataclass
class Contrast:
    """One shape under one weight in time. Arrays are (n,) or (T,), and hold the case weights."""

    b: ndarray
    extra_score: ndarray
    m: ndarray
    variance: ndarray
    third_cumulant: ndarray
    jump: ndarray
    variance_of_set: ndarray
    surplus_of_set: ndarray


class ScoreTest:
    """Steps 4 and 5, for the contrasts of one feature."""

    def __init__(self, study, feature, model):
        self.study = study
        self.model = model
        self.present = feature.present
        self.weights = study.weights * model.fitted_on
        self.clusters = indicators(study.cluster)
        self.share_spent = model.df_spent / model.fitted_on.sum()
        self.by_outcome = how_far_weights_follow_the_outcome(study, model)
        self.residuals = weighted_residuals(model, self.weights, self.by_outcome)

    def z(self, shape, time_weight):
        contrast = Contrast(
            b=self.model.shapes[shape],
            extra_score=self.model.extra_score[shape],
            m=self.residuals.m[time_weight],
            variance=self.residuals.variance[time_weight],
            third_cumulant=self.residuals.third_cumulant[time_weight],
            jump=self.residuals.jump[time_weight],
            variance_of_set=self.model.centring.variance[time_weight],
            surplus_of_set=self.model.centring.surplus[time_weight],
        )
        variance = self.dispersion(contrast) * self.model_variance(contrast)
        return poisson_z(self.score(contrast) / np.sqrt(variance), self.rho(contrast))

    def means_in_sets(self, contrast):
        """Give the (T,) mean of b in each set, among those who have the feature."""
        risk = self.model.centring.risk
        return risk @ contrast.b / (risk @ self.present + TINY)

    def own_variance_of_sets(self, contrast):
        """Cut each set's variance down to the share of its risk that has the feature."""
        risk = self.model.centring.risk
        return contrast.variance_of_set * (risk @ self.present) / risk.sum(axis=1)

    def score(self, contrast):
        """Give U, which is minus the sum of b_i m_i if the feature has no gaps."""
        # With gaps, the residuals in a set do not add up to 0, so the centring of b matters.
        # What orthogonalising has moved of their total is spread over the sets by variance.
        variances = self.own_variance_of_sets(contrast)
        moved = contrast.m @ self.present - contrast.surplus_of_set.sum()
        surplus = contrast.surplus_of_set + moved * variances / (variances.sum() + TINY)
        uncentred = contrast.b @ contrast.m + contrast.extra_score.sum()
        return -(uncentred - self.means_in_sets(contrast) @ surplus)

    def uncentred_variance(self, contrast):
        return contrast.b**2 @ contrast.variance + np.sum(contrast.extra_score**2)

    def model_variance(self, contrast):
        """Give V before its dispersion."""
        uncentred = self.uncentred_variance(contrast)
        of_means = self.means_in_sets(contrast) ** 2 @ self.own_variance_of_sets(contrast)
        least = 0.2 * uncentred if self.study.has_weights else 0
        return max(uncentred - (1 - self.by_outcome) * of_means, least)

    def dispersion(self, contrast):
        """Give phi."""
        if is_log_rank(self.study):
            # Only a feature with gaps has a factor: its observed over its expected events.
            of_everyone = np.sum(contrast.m**2) / contrast.variance.sum()
            return self.observed_over_expected(contrast) / of_everyone
        phi_0 = self.observed_over_expected(contrast) / self.share_of_df_left(contrast)
        design_effect = self.clustered_variance(contrast) / self.uncentred_variance(contrast)
        return phi_0 * design_effect * self.phi_1(contrast)

    def observed_over_expected(self, contrast):
        """Compare the sum of m^2 with its expectation, among those who have the feature."""
        present = self.present
        if self.study.is_survival:
            share_of_events = contrast.jump**2 @ present / np.sum(contrast.jump**2)
            observed = share_of_events * np.sum(contrast.m**2)
        else:
            of_mean = (contrast.m @ present) ** 2 / (self.weights @ present)
            observed = contrast.m**2 @ present - of_mean * np.mean(self.weights**2)
        return observed / (contrast.variance @ present)

    def share_of_df_left(self, contrast):
        """Give the share of the residuals' variance that is left once the null model is fitted."""
        study = self.study
        # A function costs more among correlated subjects.
        inflation = 1 + self.correlation(contrast) * partners(study).mean()
        left = 1 - max(self.share_spent, min(self.share_spent * inflation, 0.9))
        if not study.is_survival or study.has_interaction:
            return left
        # The baseline costs each risk set about one subject, in place of one for each stratum.
        risk = self.model.centring.risk
        risk_of_subject = study.weights * np.exp(self.model.predictor)
        one_subject = risk @ risk_of_subject / risk.sum(axis=1) ** 2
        left_by_sets = 1 - contrast.variance_of_set @ one_subject / contrast.variance.sum()
        left_by_strata = 1 - len(study.strata) / study.n
        return left * (self.by_outcome + (1 - self.by_outcome) * left_by_sets / left_by_strata)

    def phi_1(self, contrast):
        """Move the variance to the sandwich S where the model is clearly too small."""
        squared_scores = (self.clusters @ (contrast.b * contrast.m)) ** 2
        sandwich = squared_scores.sum()

        # A is what the model explains of S, and what the observed effect does.
        by_cluster = self.variance_of_clusters(contrast)
        variance = self.clustered_variance(contrast)
        uncentred_ratio = contrast.m**2 @ self.present / (contrast.variance @ self.present)
        by_model = max(uncentred_ratio, self.observed_over_expected(contrast)) * variance
        by_effect = self.score(contrast) ** 2 * np.sum(by_cluster**2) / variance**2
        explained = by_model + by_effect + self.variance_added_by_jumps(contrast)

        error = np.linalg.norm(squared_scores - by_cluster)
        belief = np.clip(((sandwich - explained) / error - 1) / 2, 0, 1)
        return 1 + (sandwich / explained - 1) * belief

    def correlation(self, contrast):
        """Estimate the one correlation that the subjects of a cluster share."""

        def sum_over_pairs(values):
            return np.sum((self.clusters @ values) ** 2) - np.sum(values**2)

        if_identical = sum_over_pairs(np.sqrt(contrast.variance))
        seen = sum_over_pairs(contrast.m) / if_identical if if_identical > ROUND_OFF else 0

        # Centring in a cell of k subjects gives any two of them a correlation of about -1 / k.
        study = self.study
        size_of_cell = same(study.cell).sum(axis=1)
        n_pairs = same(study.cluster).sum() - study.n
        by_centring = partners(study) @ (1 / size_of_cell) / max(n_pairs, 1)
        kept_by_centring = max(1 - by_centring * partners(study).mean(), 0.25)
        correlation = (seen * (1 - self.share_spent) + by_centring) / kept_by_centring
        return np.clip(correlation, 0, 0.99)

    def variance_of_clusters(self, contrast):
        """Give the variance of each cluster's sum of b_i m_i."""
        correlation = self.correlation(contrast)
        if_independent = self.clusters @ (contrast.b**2 * contrast.variance)
        if_identical = (self.clusters @ (contrast.b * np.sqrt(contrast.variance))) ** 2
        return (1 - correlation) * if_independent + correlation * if_identical

    def clustered_variance(self, contrast):
        return self.variance_of_clusters(contrast).sum() + np.sum(contrast.extra_score**2)

    # 5. The z of a contrast

    def sparsity(self, contrast):
        return max(1 - 3 / kurtosis(contrast.b, self.present), 0)

    def jump_under_the_null(self, contrast):
        """Give the score's third cumulant, over its variance."""
        return -(contrast.b**3 @ contrast.third_cumulant) / self.model_variance(contrast)

    def jump_seen(self, contrast):
        """Give the sum of J^3 over the sum of J^2."""
        mean_at_own_event = self.means_in_sets(contrast) @ self.model.centring.died
        jumps = -contrast.jump * (contrast.b - mean_at_own_event) * self.present
        return np.sum(jumps**3) / (np.sum(jumps**2) + TINY)

    def variance_added_by_jumps(self, contrast):
        """Give rho V, which is the size of a jump times the score, and never shortens the tail."""
        score = self.score(contrast)
        under_the_null = self.jump_under_the_null(contrast) * score
        seen = self.sparsity(contrast) * self.jump_seen(contrast) * score
        return max(under_the_null, seen, 0)

    def rho(self, contrast):
        added = self.variance_added_by_jumps(contrast)
        # Where weights follow the outcome, a sparse shape's null cumulant may shorten the tail.
        under_the_null = self.jump_under_the_null(contrast) * self.score(contrast)
        added += self.by_outcome * self.sparsity(contrast) * (under_the_null - added)
        return max(added / self.model_variance(contrast), -0.5)


def is_log_rank(study):
    """Say whether the model's variance is exact, so that it needs no dispersion."""
    has_clusters = study.cluster.max() < study.n - 1
    complications = [
        study.has_covariates,
        study.has_weights,
        study.has_interaction,
        study.competing.any(),
        has_clusters,
    ]
    return study.is_survival and not any(complications)


def poisson_z(z_0, rho):
    """Give the signed root of a Poisson deviance."""
    if abs(rho) <= 1e-6:
        rho = 1e-6  # the formula is 0 over 0 at its limit
    deviance = 2 * ((1 + rho) * np.log1p(rho) - rho)
    return z_0 * np.sqrt(deviance) / abs(rho)


# 6. The p-value of a feature

WEIGHTS_OF_SHAPES = {
    (TREND, OVERALL): 0.52,
    (BEND, OVERALL): 0.10,
    (RAW, OVERALL): 0.07,
    (WAVE, OVERALL): 0.02,
    (TOP, OVERALL): 0.03,
    (BOTTOM, OVERALL): 0.03,
}
WEIGHTS_IN_TIME = {
    (TREND, EARLY): 0.09,
    (BEND, EARLY): 0.02,
    (TREND, LATE): 0.03,
    (TREND, CROSSING): 0.07,
    (BEND, CROSSING): 0.02,
}
WEIGHTS_IN_TAILS = {
    (TREND, LOWER): 0.05,
    (BEND, LOWER): 0.01,
    (TREND, UPPER): 0.05,
    (BEND, UPPER): 0.01,
    (TREND, SPREAD): 0.07,
    (BEND, SPREAD): 0.02,
}


def fixed_weights(study, nearness):
    """Give omega for each pair of a shape and a weight in time."""
    omega = dict(WEIGHTS_OF_SHAPES)
    if not study.is_survival:
        omega |= WEIGHTS_IN_TAILS
    elif not study.has_interaction:
        omega |= WEIGHTS_IN_TIME
    # As a feature nears two values, up to two thirds of the trend's weight go to raw.
    moved = 2 / 3 * nearness**8 * omega[TREND, OVERALL]
    omega[TREND, OVERALL] -= moved
    omega[RAW, OVERALL] += moved
    return omega


def cauchy_rule(z, omega):
    p_values = 2 * norm.sf(np.abs(z))
    cotangents = cauchy.isf(np.minimum(p_values, 0.9))
    return cauchy.sf(np.average(cotangents, weights=omega))


# Designs: case weights and clusters


def how_far_weights_follow_the_outcome(study, model):
    """Give a share from 0 to 1, by the slope of the log weight on the standardised residual."""
    fitted = model.fitted_on > 0
    residual = model.residuals.m[OVERALL, fitted]
    standardised = (residual - residual.mean()) / residual.std()
    slope = np.mean(standardised * np.log(study.weights[fitted]))
    return min(3 * abs(slope), 1)


def weighted_residuals(model, weights, by_outcome):
    """Multiply each subject's terms by its case weight.

    As far as weights follow the outcome, its variance and skewness are those of like subjects.
    """
    unweighted = model.residuals
    m = unweighted.m * weights

    def cumulant(own, order):
        of_like_subjects = mean_among_like(m**order, model.predictor, model.fitted_on)
        return (1 - by_outcome) * own * weights**order + by_outcome * of_like_subjects

    return Residuals(
        m=m,
        variance=cumulant(unweighted.variance, order=2),
        third_cumulant=cumulant(unweighted.third_cumulant, order=3),
        jump=unweighted.jump * weights,
    )


def partners(study):
    """Count, for each subject, the others who share both its cluster and its cell."""
    return (same(study.cluster) & same(study.cell)).sum(axis=1) - 1


# Designs: competing risks


def correction_for_competing_risks(study, sets, time_weights, expected):
    """Give the (K, n) terms that bring a residual's mean to 0, however follow-up depends on x.

    Each subject gives up what an average one would gain over the same follow-up.
    """
    weights = study.weights
    # The residuals that each set gains: among those followed, and for the whole future of those
    # who leave it by a competing event. These arrays are (K, T).
    gained_by_followed = time_weights * ((sets.died - expected * sets.followed) @ weights)
    expected_after_leaving = time_weights @ (expected * ~sets.followed)
    gained = gained_by_followed - (expected_after_leaving * weights) @ sets.ended.T

    # What has been gained so far is owed by those who stay, and falls due at their own event.
    gained_so_far = gained + gained @ sets.earlier.T
    staying = ((sets.followed - sets.ended) @ weights).round(10)
    owed = gained_so_far / np.where(staying > 0, staying, np.inf)
    drift = (gained + owed * (sets.ended @ weights)) / (sets.followed @ weights)
    return owed @ sets.ended - drift @ sets.followed


# Designs: interaction

INTERACTION_RIDGE = 0.01


def main_effect_spline(study, feature, trend, predictor):
    """Give the functions by which the feature joins the null model."""
    n_knots = int(np.clip(np.sqrt(study.n_events) / 4, 1, 12))
    knots = evenly_spaced(n_knots) - 0.5
    # The factors 4 and 1/2 give the functions a like size, so that one ridge suits them all.
    hinges = [4 * np.maximum(feature.centred_rank - knot, 0) for knot in knots]
    deviation = np.sqrt(np.sum(feature.centred**2) / feature.present.sum())
    score = feature.normal_score
    functions = [score, score**2 / 2, *hinges, feature.centred / deviation]
    if study.has_covariates:
        functions += [trend, predictor]
    return np.array(functions)


def exposure_among_nearby_events(study, sets):
    """Give the (T,) mean of the exposure among the events at about each time."""
    event_times = study.y[study.event]

    def places(times):
        """Give the stretch that the events at each time take up, when all are put in order."""
        first = (event_times < times[:, None]).sum(axis=1)
        stop = (event_times <= times[:, None]).sum(axis=1)
        return first, stop

    reach = int(np.sqrt(study.n_events)) + 5
    set_first, set_stop = places(sets.time)
    own_first, own_stop = places(study.y)
    # Tied events that straddle the edge of a window each count in part.
    overlap_first = np.maximum(own_first, set_first[:, None] - reach)
    overlap_stop = np.minimum(own_stop, set_stop[:, None] + reach)
    share_inside = (overlap_stop - overlap_first).clip(0) / (own_stop - own_first).clip(1)
    nearby = study.event * share_inside
    return nearby @ (study.weights * study.arm) / (nearby @ study.weights)


def ridge_residuals(values, functions, weights):
    weighted = functions * weights
    information = weighted @ functions.T + INTERACTION_RIDGE * np.eye(len(functions))
    coefficients = np.linalg.solve(information, weighted @ values.T)
    return values - coefficients.T @ functions


def interaction_model(study, feature, shapes):
    sets = risk_sets(study)
    covariates = standardised_splines(study)
    predictor = cox_predictor(covariates, sets, study.weights, INTERACTION_RIDGE)

    # The feature joins the null model, on the subjects that have it.
    weights = study.weights * feature.present
    spline = main_effect_spline(study, feature, shapes[TREND], predictor)
    with_feature = cox_predictor(spline, sets, weights, INTERACTION_RIDGE, offset=predictor)
    hazard = hazards(sets, weights, with_feature)
    expected = sets.at_risk * hazard
    overall = np.ones((1, len(sets.time)))
    residuals = martingale_residuals(overall, sets, hazard)

    # Each subject's exposure is centred at the mean over its follow-up. The extra score is what
    # is missed by not centring it afresh at each time.
    exposure_at_time = exposure_among_nearby_events(study, sets)
    mean_exposure = exposure_at_time @ expected / (expected.sum(axis=0) + TINY)
    missed = mean_exposure * residuals.m[OVERALL] - exposure_at_time @ (sets.died - expected)

    # The products are orthogonalised against all that the null model has fitted.
    cells = indicators(study.cell)
    information = weights * residuals.variance[OVERALL]
    centred_shapes = orthogonalised(shapes, cells, information)
    products = orthogonalised(centred_shapes * (study.arm - mean_exposure), cells, information)
    centred_spline = orthogonalised(spline, cells, information)
    products = ridge_residuals(products, centred_spline, information)
    return Model(
        shapes=products * feature.present,
        extra_score=centred_shapes * weights * missed,
        residuals=residuals,
        centring=no_centring(study.n),
        predictor=predictor,
        fitted_on=feature.present,
        df_spent=len(covariates) + len(spline) + len(cells),
    )


# One feature, from its values to its p-value


class Answer(NamedTuple):
    p_value: float
    z: float  # of the overall trend


def screen_one(x, study):
    """Test one feature, whose (n,) values are NaN where they are missing."""
    study = replace(study, weights=study.weights / study.weights.mean())
    feature = ranked(x, study)
    shapes, df_spent = shapes_given_the_covariates(feature, study)
    if not study.is_survival:
        model = uncensored_model(study, shapes, df_spent)
    elif study.has_interaction:
        model = interaction_model(study, feature, shapes)
    else:
        model = survival_model(study, feature, shapes, df_spent)

    test = ScoreTest(study, feature, model)
    omega = fixed_weights(study, nearness_to_binary(shapes[RAW], feature.present))
    z = {}
    for shape, time_weight in omega:
        if model.shapes[shape].any():
            z[shape, time_weight] = test.z(shape, time_weight)
    p_value = cauchy_rule(list(z.values()), [omega[contrast] for contrast in z])
    return Answer(p_value, z[TREND, OVERALL])
