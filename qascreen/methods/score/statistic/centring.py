"""Find each shape's mean in every risk set, and what centring there takes from the sums.

On all rows the residuals' increments add up to 0 in each risk set, so the score stays as it is. On
a feature's own rows they do not, and taking the means off gives it its own baseline. Jumps are
measured from those means: once its carriers have died, a feature has none.
"""

from typing import NamedTuple

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints, aligned_zeros
from qascreen.jit.compiled import by_reference, kernel, routine, vector_routine
from qascreen.jit.loops import add_multiple, fill
from qascreen.methods.score.statistic.contrasts import BEND
from qascreen.methods.score.statistic.shapes import Columns
from qascreen.numerics.grouped import divide_or_zero
from qascreen.numerics.risk_sets import RiskSets
from qascreen.numerics.sweep import Sweep

LINES = 4
NEAR, SKIP = 256, 16  # rows


class Pieces(NamedTuple):
    """Those of a `Sweep`, in any order."""

    rows: Ints
    cells: Ints
    risks: Floats  # times the case weights

    def placed(self, places: Ints) -> "Pieces":
        """Move the rows, and list the pieces in the order that is quickest to add up.

        That keeps to rows that are near, but skips among them: neighbours often share a cell, and
        each would wait for the one before.
        """
        rows = places[self.rows]
        order = np.argsort((rows // NEAR * SKIP + rows % SKIP).astype(np.uint16), kind="stable")
        return Pieces(rows[order], self.cells[order], self.risks[order])


class Events(NamedTuple):
    """The rows that have one."""

    rows: Ints
    slots: Ints
    weights: Floats
    jumps: Floats  # (k, events) each one's case weight, times the time weights


class RiskSetTerms(NamedTuple):
    """What centres a shape in each of s risk sets. An uncensored outcome has one, of all rows."""

    pieces: Pieces
    chains: tuple[Ints, Floats, Floats]  # the slots, carries and factors of the sweep's cells
    events: Events
    hazard: Floats  # (s,)
    per_risk: Floats  # (s,) 1 over the sum of the weighted risks
    in_time: Floats  # (k, s) the time weights
    variances: Floats  # (k, s) of the sum of the residuals' increments
    lost: Floats  # (k,) the variance that centring takes from a shape of noise

    @classmethod
    def of(
        cls, sets: RiskSets, risk: Floats, hazard: Floats, in_time: Floats, increments: Floats
    ) -> "RiskSetTerms":
        """Take those of a survival time. A row's variance is its risk times the `increments`."""
        w, rows, sweep = sets.weights, np.flatnonzero(sets.event), sets.sweep
        at_risk, spread, squares = sets.at_risk(np.array([w * risk, w * w * risk, (w * risk) ** 2]))
        variances, slots = increments * spread, sets.stop[rows] - 1
        jumps = np.ascontiguousarray(in_time[:, slots] * w[rows])
        return cls(
            Pieces(sweep.rows, sweep.cells[:-1], sweep.scales * (w * risk)[sweep.rows]),
            (sweep.slots, sweep.carries, sweep.factors),
            Events(rows, slots.astype(np.uint32), w[rows], jumps), hazard,
            divide_or_zero(np.ones(len(at_risk)), at_risk), in_time, variances,
            variances @ divide_or_zero(squares, at_risk**2),
        )  # fmt: skip

    @classmethod
    def of_one_set(cls, w: Floats, variances: Floats) -> "RiskSetTerms":
        """Take those of an uncensored outcome."""
        rows, slot = np.arange(len(w)), np.zeros(1, int)
        sweep, total = Sweep.of(rows, 0 * rows, slot, slot), (variances @ w**2)[:, None]
        return cls(
            Pieces(sweep.rows, sweep.cells[:-1], w), (sweep.slots, sweep.carries, sweep.factors),
            Events(rows[:0], sweep.slots[:0], w[:0], np.empty((len(total), 0))), np.zeros(1),
            1 / w.sum(keepdims=True), 0 * total, total, 0 * total[:, 0],
        )  # fmt: skip

    def placed(self, places: Ints) -> "RiskSetTerms":
        """Move the rows."""
        events, places = self.events, places.astype(np.uint32)
        return self._replace(
            pieces=self.pieces.placed(places), events=events._replace(rows=places[events.rows])
        )

    def centring(self, columns: Columns, present: Flags | None, own_residuals: Floats) -> Floats:
        """Give four (b, g, c) sums: the means' score and variance, and two powers of the jumps."""
        out, (k, sets) = np.zeros((4, *columns.bends.shape)), self.variances.shape
        cells, events = len(self.chains[0]), len(self.events.rows)
        room = Room(
            aligned_zeros(cells, LINES), np.zeros(cells), aligned_zeros(sets, LINES),
            np.empty((LINES, sets)), np.empty((LINES, events)), *np.empty((2, sets)),
            *np.empty((2, k, sets)),
        )  # fmt: skip
        _centre(*columns, present, np.array(own_residuals), self, room, out)
        return out


class Room(NamedTuple):
    """Where one feature is worked on. The first three are 0 between features."""

    cells: Floats  # (c, 4) the lines times the risks, side by side so as to be added at once
    cell_risks: Floats  # (c,) those of the feature's own rows
    sums: Floats  # (s, 4)
    means: Floats  # (4, s)
    at_events: Floats  # (4, events) the lines, less their means
    own_risk: Floats  # (s,)
    surplus: Floats  # (s,) the feature's own events, less those that are expected
    increments: Floats  # (k, s) of the residuals on its own rows
    variances: Floats  # (k, s)


@kernel
def _centre(
    lines: Floats,
    line_of: Ints,
    bends: Floats,
    time_weights: Ints,
    sparsity: Floats,
    present: Flags | None,
    own_residuals: Floats,
    risk_sets: RiskSetTerms,
    work: Room,
    out: Floats,
) -> None:
    terms, room = by_reference(risk_sets), by_reference(work)
    means, at_events, jumps = room.means, room.at_events, terms.events.jumps
    for f in range(len(lines)):
        for g in range(lines.shape[1]):
            _put_down(lines[f, g], present, f, terms.pieces, room)
            if present is None:
                per_risk, variances = terms.per_risk, terms.variances
            else:
                per_risk, variances = room.own_risk, room.variances
                _on_own_rows(present[f], own_residuals[f], terms, room)
            _find_means(terms.chains, per_risk, room)
            _less_means(lines[f, g], present, f, terms.events, room)
            for c in range(len(line_of)):
                if sparsity[f, g, c] < 0:
                    continue
                k, line, bent = time_weights[c], line_of[c], np.float64(bends[f, g, c])
                if present is not None:
                    out[0, f, g, c] = _sum(means[line], means[BEND], bent, room.increments[k])
                out[1, f, g, c] = _squares(means[line], means[BEND], bent, variances[k])
                if sparsity[f, g, c] > 0:  # no other shape's tail follows its jumps
                    seen = jump_powers(at_events[line], at_events[BEND], bent, jumps[k])
                    out[2, f, g, c], out[3, f, g, c] = seen


@vector_routine
def _put_down(lines: Floats, present: Flags | None, f: int, pieces: Pieces, room: Room) -> None:
    """Add each row's risk times the four lines to its cell."""
    (rows, places, risks), cells, cell_risks = pieces, room.cells, room.cell_risks
    a, b, c, d = lines[0], lines[1], lines[2], lines[3]
    for piece in range(len(rows)):
        row, place, risk = rows[piece], places[piece], risks[piece]
        _add(cells[place], risk, a[row], b[row], c[row], d[row])
        if present is not None:
            cell_risks[place] += risk * present[f, row]


@vector_routine
def _add(to: Floats, factor: float, a: float, b: float, c: float, d: float) -> None:
    """Reading all four before writing any makes this one instruction."""
    a, b, c, d = to[0] + factor * a, to[1] + factor * b, to[2] + factor * c, to[3] + factor * d
    to[0], to[1], to[2], to[3] = a, b, c, d


@vector_routine
def _find_means(chains: tuple[Ints, Floats, Floats], per_risk: Floats, room: Room) -> None:
    """Add the cells up into each risk set's means."""
    (slots, carries, factors), cells, sums, means = chains, room.cells, room.sums, room.means
    a = b = c = d = 0.0
    for place in range(len(slots)):
        cell, carry = cells[place], carries[place]
        a, b = a * carry + cell[0], b * carry + cell[1]
        c, d = c * carry + cell[2], d * carry + cell[3]
        cell[0] = cell[1] = cell[2] = cell[3] = 0.0
        _add(sums[slots[place]], factors[place], a, b, c, d)
    for s in range(len(sums)):
        own, scale = sums[s], per_risk[s]
        a, b, c, d = scale * own[0], scale * own[1], scale * own[2], scale * own[3]
        own[0] = own[1] = own[2] = own[3] = 0.0
        means[0, s], means[1, s], means[2, s], means[3, s] = a, b, c, d


@routine
def _less_means(lines: Floats, present: Flags | None, f: int, events: Events, room: Room) -> None:
    rows, slots, means, out = events.rows, events.slots, room.means, room.at_events
    for e in range(len(rows)):
        row, slot = rows[e], slots[e]
        here = 1.0 if present is None else 1.0 * present[f, row]
        out[0, e] = (lines[0, row] - means[0, slot]) * here
        out[1, e] = (lines[1, row] - means[1, slot]) * here
        out[2, e] = (lines[2, row] - means[2, slot]) * here
        out[3, e] = (lines[3, row] - means[3, slot]) * here


@vector_routine
def _sum(line: Floats, bend: Floats, bent: float, weights: Floats) -> float:
    total = 0.0
    for i in range(len(line)):
        total += (line[i] + bent * bend[i]) * weights[i]
    return total


@vector_routine
def _squares(line: Floats, bend: Floats, bent: float, weights: Floats) -> float:
    total = 0.0
    for i in range(len(line)):
        b = line[i] + bent * bend[i]
        total += b * b * weights[i]
    return total


@vector_routine
def jump_powers(line: Floats, bend: Floats, bent: float, jumps: Floats) -> tuple[float, float]:
    """Sum the squares and the cubes of a shape times its jumps."""
    second = third = bent - bent
    for i in range(len(line)):
        jump = (line[i] + bent * bend[i]) * jumps[i]
        second, third = second + jump * jump, third + jump * jump * jump
    return second, third


@vector_routine
def _on_own_rows(here: Flags, residuals: Floats, terms: RiskSetTerms, room: Room) -> None:
    """Deal out the sum of each residual over the risk sets, and leave 1 over their risks."""
    (slots, carries, factors), events, hazard = terms.chains, terms.events, terms.hazard
    cells, own_risk, surplus, risk = room.cell_risks, room.own_risk, room.surplus, 0.0
    fill(own_risk, 0.0)
    for place in range(len(slots)):
        risk, cells[place] = risk * carries[place] + cells[place], 0.0
        own_risk[slots[place]] += factors[place] * risk
    for s in range(len(hazard)):
        surplus[s] = -hazard[s] * own_risk[s]
    for e in range(len(events.rows)):
        surplus[events.slots[e]] += events.weights[e] * here[events.rows[e]]
    for k in range(len(residuals)):
        _deal_out(residuals[k], k, terms, room)
    for s in range(len(own_risk)):
        own_risk[s] = 1.0 / (own_risk[s] + 1e-300)


@vector_routine
def _deal_out(total: float, k: int, terms: RiskSetTerms, room: Room) -> None:
    """What no event explains goes to all the risk sets."""
    in_time, variances, per_risk = terms.in_time[k], terms.variances[k], terms.per_risk
    own_risk, surplus, spread = room.own_risk, room.surplus, 0.0
    increments, own_variances = room.increments[k], room.variances[k]
    for s in range(len(in_time)):
        increment, variance = in_time[s] * surplus[s], variances[s] * own_risk[s] * per_risk[s]
        increments[s], own_variances[s] = increment, variance
        total, spread = total - increment, spread + variance
    if spread > 0:
        add_multiple(increments, total / spread, own_variances, len(in_time))
