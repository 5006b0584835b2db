"""The score test as the manual defines it, for one numeric feature and whole subjects."""

from itertools import combinations

import numpy as np
from scipy.stats import cauchy, norm

# The weight of each shape (trend, bend, raw, wave, top, bottom) on each residual.
OVERALL = {(0, 0): 0.52, (1, 0): 0.1, (2, 0): 0.07, (3, 0): 0.02, (4, 0): 0.03, (5, 0): 0.03}
TIME = {(0, 1): 0.09, (0, 2): 0.03, (1, 1): 0.02, (0, 3): 0.07, (1, 3): 0.02}
TAILS = {(0, 1): 0.05, (0, 2): 0.05, (1, 1): 0.01, (1, 2): 0.01, (0, 3): 0.07, (1, 3): 0.02}


def ranks(v, mass):
    """The share of the mass below each value, with ties by half. `mass` may have a row for each."""
    return ((np.sign(v[:, None] - v) + 1) / 2 * mass).sum(-1) / mass.sum(-1)


def score(v):
    return norm.ppf(ranks(v, np.ones(len(v))))


def less(values, functions, w):
    return values - np.linalg.lstsq((functions * w**0.5).T, (values * w**0.5).T)[0].T @ functions


def splines(given, knots):
    corners = norm.ppf(np.arange(1, knots + 1) / (knots + 1))
    return [f for z in given for f in (z, score(z), *np.maximum(score(z) - corners[:, None], 0))]


def of_index(index, given):
    s, own = score(index.round(9)), np.array([*map(score, given)])
    line = np.linalg.lstsq(own.T, s)[0] @ own
    line /= line.std()
    made = [s**2, s**3, s, line**2, line**3, *(a * b for a, b in combinations(own, 2))]
    made += [np.maximum(v - k, 0) ** 3 for k in (0, 1.2, -1.2, 2, -2) for v in (s, line)]
    return made[: len(s) // 30]


def with_steps(m, functions, given, knots, w):
    """Add an indicator for each clear jump of the first residual along a covariate."""
    n, one = len(w), np.ones(len(w))
    for _ in range(3):
        left, jumps = less(m, np.array(functions), w) * w, [(2.75**2, None)]
        for z in given:
            steps = 1.0 * (z > np.unique(z)[:, None])
            steps = steps[np.abs(steps.mean(1) - 0.5) <= 0.45 + 1e-9]
            spread = (less(steps, np.array([one, *splines([z], knots)]), one) ** 2).sum(1)
            jumps += zip((steps @ left) ** 2 / spread / (left @ left / n), steps, strict=True)
        step = max(jumps, key=lambda jump: jump[0])[1]
        functions = functions if step is None else [*functions, step]
    return np.array(functions)


def shapes(x, strata, held):
    """Return the six shapes, with the trend and the ranks before anything was taken out."""
    here, x, same = (x == x) * 1.0, np.nan_to_num(x), strata.T @ strata
    own, distinct = np.clip((same.sum(1) - 2) / 28, 0, 1), len(np.unique(x[here > 0]))
    inner, outer = (np.where(here, ranks(x, m), 0.5) for m in (same * here + 1e-300, here))
    trend = own * norm.ppf(inner) + (1 - own) * norm.ppf(outer)
    u, raw = own * inner + (1 - own) * outer - 0.5, less(x, strata, here) * here
    spread = same @ raw**2 / np.maximum(same @ here, 1) / np.average(raw**2, weights=here)
    scaled = raw / np.sqrt(own * spread + 1 - own + 1e-300)
    made, size = [], less(trend, held, here) ** 2 @ here / here.sum()
    for v in trend, u**2 * (distinct > 2), u**3 * (distinct > 3):
        v = less(v, np.array([*held, *made]), here) * here
        made.append(v * np.sqrt(size * here.sum() / (v @ v)) if np.abs(v).max() > 1e-7 else 0 * v)
    t, b, wave = made
    return (
        np.array([t, b, less(scaled, held, here) * here, wave, t + 0.7 * b, t - 0.7 * b]),
        trend,
        u,
        raw,
    )


def cox(design, offset, at_risk, died, w, ridge):
    beta = np.zeros(len(design))
    for _ in range(30):
        chance = at_risk * w * np.exp(offset + beta @ design)
        chance /= chance.sum(1, keepdims=True) + 1e-300
        expected, means = died @ w @ chance, chance @ design.T
        information = (design * expected) @ design.T - (means.T * (died @ w)) @ means
        slope = design @ (w * died.sum(0) - expected) - ridge * beta
        step = np.linalg.solve(information + ridge * np.eye(len(beta)), slope)
        beta += step / max(1, np.abs(step @ design).max() / 2)
    return offset + beta @ design


def martingales(spans, at_risk, died, w, index):
    """Return the residuals, variances, third cumulants and jumps; and each row's hazards."""
    chance = np.outer(died @ w / (at_risk @ (w * np.exp(index)) + 1e-300), np.exp(index))
    p = at_risk * chance
    v = np.maximum(spans**2 @ (p * (1 - chance)), spans**2 @ p / 10)
    third = np.clip(spans**3 @ (p * (1 - chance) * (1 - 2 * chance)), -v, v)
    return np.array([spans @ (died - p), v, third, spans @ died]), p, chance


def p_value(x, y, event, entry, rival, w, stratum, cluster, given, arm=None):
    """Return the p-value and the z of the trend. `event` is None for a complete response."""
    n, here, w, one = len(x), (x == x) * 1.0, w / w.mean(), np.ones(len(x))
    strata = cells = np.eye(stratum.max() + 1)[stratum].T
    events = n if event is None else event.sum()
    knots = int(np.clip(events / 40 / max(len(given), 1) ** 0.5, 1, 6))
    basis = np.reshape(splines(given, knots), (-1, n))
    basis = np.linalg.qr((basis - basis.mean(1, keepdims=True)).T)[0].T * n**0.5
    coarse = splines(given, min(knots, 12 // max(len(given), 1)))
    # The shapes. `two` is 1 for a feature with two values.
    if arm is None:
        b, spent = shapes(x, strata, np.array([*strata, *coarse]))[0], len(strata) + len(coarse)
    else:
        b, trend, u, raw = shapes(x, strata, np.array([one, *basis]))
        stratum = 2 * stratum + arm
        cells = np.eye(stratum.max() + 1)[stratum].T
    two = ((b[2] ** 3).sum() ** 2 / (b[2] ** 2).sum() + (b[2] ** 2).sum() ** 2 / here.sum()) / (
        b[2] ** 4
    ).sum()

    # The null model and the residuals m. Matrices are times by rows.
    if event is None:
        first = norm.ppf(ranks(y, w))
        index = first - less(first, np.array([*strata, *basis]), w)
        tied = min(((y[:, None] == y).sum() - n) / n**2 / 0.02, 1)
        both = [ranks(v, w) for v in (y, np.round(first - index, 10))]
        both = [
            np.array([-norm.ppf(u), (1 - u) ** 5, -(u**5), abs(norm.ppf(u)) ** 1.5]) for u in both
        ]
        m, table = tied * both[0] + (1 - tied) * both[1], OVERALL | TAILS
        first = m[0]
    else:
        group, t = np.unique(np.c_[stratum, y][event | rival], axis=0).T[:, :, None]
        mine, table = stratum == group, OVERALL | TIME
        watched, ended = mine & (entry < t) & (t <= y), 1.0 * mine * (y == t) * (event | rival)
        earlier = (group == group.T) & (t > t.T)
        free = 1 - ended @ w / (watched @ w)
        seen = watched @ w / np.where(earlier, np.where(free > 1e-9, free, 1), 1).prod(1)
        lingers = (mine & (t > y) & rival) * seen[:, None] / (seen @ ended + 1e-300)
        at_risk, died = watched + lingers, ended * event
        index = cox(basis, 0 * w, at_risk, died, w, 1e-3 if arm is None else 0.01)
        a = ranks(t[:, 0], died @ w).clip(0, 1)
        spans = np.array([a**0, (1 - a) ** 2.5, a**1.5, a**0.5 - 2 / 3])
        rows, p, _ = martingales(spans, at_risk, died, w, index)
        gained = spans * ((died - p * watched) @ w) - (spans @ (p * ~watched) * w) @ ended.T
        staying = ((watched - ended) @ w).round(10)
        owed = (gained @ earlier.T + gained) / np.where(staying > 0, staying, np.inf)
        drift = (gained + owed * (ended @ w)) / (watched @ w)
        first, m = rows[0, 0], rows[0] + rival.any() * (owed @ ended - drift @ watched)
    near = np.ones((1, n))
    if np.ptp(index) > 1e-9:
        points = [-2.2, -1.3, -0.45, 0.45, 1.3, 2.2]
        near = np.array([np.interp(score(index.round(9)), points, hat) for hat in np.eye(6)])

    def like(v, mass):
        return (mass > 0) * (
            (((v * mass) @ near.T + 5 * (v @ mass / mass.sum())[:, None]) / (near @ mass + 5))
            @ near
        )

    shift, counted = np.zeros((6, n)), one
    if arm is not None:  # the feature's own null model, and its shapes times the centred arm
        count = int(np.clip(events**0.5 / 4, 1, 12))
        hinges = 4 * np.maximum(u - (np.arange(1, count + 1) / (count + 1) - 0.5)[:, None], 0)
        raw = raw / np.sqrt(raw @ raw / here.sum())
        own = np.array([trend, trend**2 / 2, *hinges, raw, *[b[0], index][: 2 * len(given)]])
        fit = cox(own, index, at_risk, died, w * here, 0.01)
        rows, p, _ = martingales(spans[:1], at_risk, died, w * here, fit)
        table = OVERALL
        counted = here
        when, reach = y[event], int(events**0.5) + 5
        start, stop = (when < t).sum(1)[:, None] - reach, (when <= t).sum(1)[:, None] + reach
        below, above = (when < y[:, None]).sum(1), (when <= y[:, None]).sum(1)
        inside = (np.minimum(above, stop) - np.maximum(below, start)).clip(0)
        nearby = event * inside / (above - below).clip(1)
        usual = nearby @ (w * arm) / (nearby @ w)
        m, mean, mass = rows[0], usual @ p / (p.sum(0) + 1e-300), w * here * rows[1, 0]
        b = less(b, cells, mass)
        shift = b * (w * here * (mean * m[0] - usual @ (died - p)))
        b, own = less(b * (arm - mean), cells, mass), less(own, cells, mass)
        b -= (
            np.linalg.solve((own * mass) @ own.T + 0.01 * np.eye(len(own)), (own * mass) @ b.T).T
            @ own
        )
        b, spent = b * here, len(basis) + len(own) + len(cells)
    elif len(given) or event is None:
        held = [*strata, *basis, *(of_index(index, given) if len(given) else [])]
        m = less(m, with_steps(first, held, given, knots, w), w)

    # The risk sets, in which shapes are centred. An uncensored outcome has one, of all rows.
    if event is None:
        rows = [m, like(m**2, w), like(m**3, w), 0 * m]
        risks, surplus, in_sets = w[None], np.zeros((4, 1)), rows[1] @ w[:, None] ** 2
    elif arm is None:
        size, risks = at_risk.sum(1), at_risk * w * np.exp(index)
        ties = np.where(size > 1 + 1e-9, (size - died.sum(1)) / (size - 1 + 1e-300), 0).clip(0, 1)
        rows[1], in_sets = spans**2 * ties @ p, spans**2 * ties * (p @ w**2)
        surplus = spans * ((died - p) @ (w * here))
        squared = (at_risk @ (w * np.exp(index)) ** 2) / risks.sum(1) ** 2
    else:
        risks, surplus, in_sets = one[None], np.zeros((1, 1)), np.zeros((1, 1))

    # Weights, which may follow the outcome (`sampling`), and clusters.
    first, weighted = m[0][counted > 0] - m[0][counted > 0].mean(), np.ptp(w) > 0
    w = w * counted
    sampling = min(3 * abs(first @ np.log(w[counted > 0])) / len(first) / first.std(), 1)
    m, jumps = m * w, rows[3] * w
    v, third = (
        (1 - sampling) * rows[k - 1] * w**k + sampling * like(m**k, counted) for k in (2, 3)
    )
    modelled = len(given) or weighted or rival.any() or arm is not None or cluster.max() < n - 1
    exact = event is not None and not modelled
    units, found = np.eye(cluster.max() + 1)[cluster], {}
    partners = ((cluster[:, None] == cluster) & (stratum[:, None] == stratum)).sum(1) - 1
    lost = spent / counted.sum()
    centring = partners @ (1 / cells.sum(1)[stratum]) / max((units @ units.T).sum() - n, 1)
    # One z for each shape s and residual k.
    for s, k in (pair for pair in table if b[pair[0]].any()):
        shared = [((e @ units) ** 2).sum() - e @ e for e in (m[k], v[k] ** 0.5)]
        rho = (shared[0] / shared[1] if shared[1] > 1e-9 else 0) * (1 - lost) + centring
        rho = np.clip(rho / max(1 - centring * partners.mean(), 0.25), 0, 0.99)
        means = risks @ b[s] / (risks @ here + 1e-300)
        own_sets = in_sets[k] * (risks @ here) / risks.sum(1)
        owed = surplus[k] + own_sets / (own_sets.sum() + 1e-300) * (m[k] @ here - surplus[k].sum())
        total = b[s] @ m[k] + shift[s].sum() - means @ owed
        whole = b[s] ** 2 @ v[k] + shift[s] @ shift[s]
        variance = max(whole - means**2 @ own_sets * (1 - sampling), whole / 5 * weighted)
        joint = (1 - rho) * (b[s] ** 2 * v[k]) @ units + rho * ((b[s] * v[k] ** 0.5) @ units) ** 2
        both = joint.sum() + shift[s] @ shift[s]

        scatter = m[k] ** 2 @ here - (m[k] @ here) ** 2 / (w @ here) * np.mean(w**2)
        if event is not None:
            scatter = jumps[k] ** 2 @ here * (m[k] @ m[k]) / (jumps[k] @ jumps[k])
        left = 1 - max(lost, min(lost * (1 + rho * partners.mean()), 0.9))
        if exact:
            left = m[k] @ m[k] / v[k].sum()
        elif event is not None and arm is None:
            centred = 1 - in_sets[k] @ squared / v[k].sum()
            left *= sampling + (1 - sampling) * centred / (1 - len(strata) / n)
        scale = scatter / (v[k] @ here) * both / whole / left
        sparsity = max(1 - 3 * (b[s] @ b[s]) ** 2 / here.sum() / (b[s] ** 4).sum(), 0)
        centres = means @ died if event is not None and arm is None else 0.0
        seen = (b[s] - centres) * here * jumps[k]
        skew = b[s] ** 3 @ third[k] / variance * total
        step = max(skew, sparsity * (seen**3).sum() / (seen @ seen + 1e-300) * total, 0)
        allowed = (
            max(m[k] ** 2 @ here, scatter) / (v[k] @ here) * both
            + step
            + total**2 * joint @ joint / both**2
        )
        terms = ((b[s] * m[k]) @ units) ** 2
        belief = np.clip(((terms.sum() - allowed) / np.linalg.norm(terms - joint) - 1) / 2, 0, 1)
        scale *= 1 + (not exact) * belief * (terms.sum() / allowed - 1)
        rise = max((step + sampling * sparsity * (skew - step)) / variance, -0.5)
        rise = rise if abs(rise) > 1e-6 else 1e-6
        found[s, k] = (
            -total
            / (variance * scale) ** 0.5
            * (2 * ((1 + rise) * np.log1p(rise) - rise)) ** 0.5
            / abs(rise)
        )

    # The Cauchy rule.
    moved = 2 / 3 * two**8 * table[0, 0]
    weights = [table[pair] + moved * ((pair == (2, 0)) - (pair == (0, 0))) for pair in found]
    quantiles = cauchy.isf(np.minimum(2 * norm.sf(np.abs([*found.values()])), 0.9))
    return cauchy.sf(np.average(quantiles, weights=weights)), found[0, 0]
