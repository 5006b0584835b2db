"""The sums of the plain log-rank test in one pass, where each risk set is the rest of a stratum.

That is the everyday screen: no covariates, weights, clusters or late entry, and rows in order of
time. A risk set's means then stand beside its first row, and need no list of their own.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Floats, Ints, aligned_empty, aligned_zeros
from qascreen.jit.compiled import kernel, routine, vector_routine
from qascreen.methods.score.statistic.centring import RiskSetTerms
from qascreen.methods.score.statistic.contrasts import BEND
from qascreen.methods.score.statistic.shapes import Columns


class NestedSets(NamedTuple):
    """The `RiskSetTerms`, by row."""

    carries: Floats  # (n,) 0 at the last row of a stratum
    per_risk: Floats  # (n,) at the first row of each risk set; elsewhere 0
    variances: Floats  # (k, n) likewise
    jumps: Floats  # (k, n) at the events
    later: Ints  # the events that are not the first row of their risk set
    firsts: Ints  # and those first rows

    @classmethod
    def of(cls, terms: RiskSetTerms, n: int) -> "NestedSets | None":
        """Lay out unweighted risk sets, if they are nested."""
        (slots, carries, _), events, order = terms.chains, terms.events, terms.pieces.rows.argsort()
        rows, cells = terms.pieces.rows[order], terms.pieces.cells[order].astype(int)
        steps = np.diff(cells, prepend=len(slots), append=-1)
        if len(slots) != len(terms.hazard) or not ((steps == 0) | (steps == -1)).all():
            return None
        firsts, lasts = rows[steps[:-1] < 0], rows[steps[1:] < 0]  # of each slot's own rows
        per_risk, goes_on = np.zeros(n), np.ones(n)
        variances, jumps = aligned_zeros(2, len(terms.variances), n)
        goes_on[lasts], per_risk[firsts] = carries[::-1], terms.per_risk
        variances[:, firsts], jumps[:, events.rows] = terms.variances, events.jumps
        tied = events.rows != firsts[events.slots]
        return cls(
            goes_on, per_risk, variances, jumps, events.rows[tied], firsts[events.slots[tied]]
        )

    def sums(self, columns: Columns, moments: Floats) -> Floats:
        """Give six (b, g, c) sums: three of a shape, one of its means, and two of its jumps."""
        out, means = np.zeros((6, *columns.bends.shape)), aligned_empty(*columns.lines.shape[2:])
        _sum_nested(*columns, moments[0], self, means, out)
        return out


@kernel
def _sum_nested(
    lines: Floats,
    line_of: Ints,
    bends: Floats,
    time_weights: Ints,
    sparsity: Floats,
    moments: Floats,
    sets: NestedSets,
    means: Floats,
    out: Floats,
) -> None:
    carries, per_risk, variances, jumps, later, firsts = sets
    for f in range(len(lines)):
        for g in range(lines.shape[1]):
            _running_means(lines[f, g], carries, per_risk, means)
            for e in range(len(later)):
                for line in range(len(means)):
                    means[line, later[e]] = means[line, firsts[e]]
            for c in range(len(line_of)):
                if sparsity[f, g, c] < 0:
                    continue
                k, line = time_weights[c], line_of[c]
                shape = (
                    lines[f, g, line],
                    lines[f, g, BEND],
                    means[line],
                    means[BEND],
                    bends[f, g, c],
                )
                sums = _by_powers(*shape, moments[0, k], moments[1, k], moments[2, k], variances[k])
                out[0, f, g, c], out[1, f, g, c], out[2, f, g, c], out[3, f, g, c] = sums
                if sparsity[f, g, c] > 0:
                    out[4, f, g, c], out[5, f, g, c] = _jump_powers(*shape, jumps[k])


@routine
def _running_means(lines: Floats, carries: Floats, per_risk: Floats, out: Floats) -> None:
    a = b = c = d = 0.0
    for back in range(len(carries)):
        i = len(carries) - 1 - back
        if not carries[i]:
            a = b = c = d = 0.0
        a, b, c, d = a + lines[0, i], b + lines[1, i], c + lines[2, i], d + lines[3, i]
        scale = per_risk[i]
        out[0, i], out[1, i], out[2, i], out[3, i] = scale * a, scale * b, scale * c, scale * d


@vector_routine
def _by_powers(
    line: Floats,
    bend: Floats,
    line_means: Floats,
    bend_means: Floats,
    bent: float,
    residuals: Floats,
    variances: Floats,
    third_cumulants: Floats,
    set_variances: Floats,
) -> tuple[float, float, float, float]:
    score = variance = third = between = 0.0
    for i in range(len(line)):
        b, mean = line[i] + bent * bend[i], line_means[i] + bent * bend_means[i]
        score, variance = score + b * residuals[i], variance + b * b * variances[i]
        third, between = (
            third + b * b * b * third_cumulants[i],
            between + mean * mean * set_variances[i],
        )
    return score, variance, third, between


@vector_routine
def _jump_powers(
    line: Floats, bend: Floats, line_means: Floats, bend_means: Floats, bent: float, jumps: Floats
) -> tuple[float, float]:
    second = third = 0.0
    for i in range(len(line)):
        jump = (line[i] - line_means[i] + bent * (bend[i] - bend_means[i])) * jumps[i]
        second, third = second + jump * jump, third + jump * jump * jump
    return second, third
