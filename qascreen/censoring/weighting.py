"""The three choices of `censor`: what each fits to, and with which weights."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Flags, Floats, Ints
from ..compiled import kernel
from ..features import Block
from ..response import Response
from ..solvers.marginal import QUANTILE_SLACK
from ..solvers.splines import unit_ranks
from .beran import beran_weights
from .horizon import centre_row, choose_horizon
from .kaplan_meier import capped_weights, censoring_survival, weights_where_present


class Weighting:
    """Kaplan-Meier weights at each level. With `censored` false, every row is an event.

    Attributes
    ----------
    taus, centres, horizons : (t,)
    y, weights : (t, n) the response capped at the horizon, and the weights from all rows
    """

    def __init__(
        self,
        response: Response,
        taus: Sequence[float],
        censored: bool,
        horizon: float | str | None = "auto",
    ) -> None:
        self.time = time = response.time.copy()
        self.event = response.event.copy() if censored else np.ones(len(time), bool)
        self.taus = np.array(taus, float)
        followed = censoring_survival(response) if censored else np.ones(len(time))
        rows = [centre_row(self.event / followed, tau) for tau in taus]
        self.centres = time[rows]
        self.horizons = np.array(
            [
                choose_horizon(horizon if censored else None, time, followed, row, tau)
                for row, tau in zip(rows, taus, strict=True)
            ]
        )
        self.y = np.minimum(time, self.horizons[:, None])
        self.weights = np.array(
            [capped_weights(time, self.event, followed, limit) for limit in self.horizons]
        )

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one feature's weights take."""
        return 0.0

    def for_block(self, block: Block, discrete: Flags) -> tuple[Ints, Floats, Floats]:
        """Return each feature's set of weights, the (s, t, n) sets and their (s, t) centres.

        Set 0 is that of all rows. A centre is NaN if the feature's rows cannot estimate it.
        """
        gapped = np.flatnonzero(block.present < len(self.time))
        sets = np.zeros(len(block.x), np.int64)
        sets[gapped] = np.arange(1, len(gapped) + 1)
        values = np.empty((len(gapped) + 1, *self.weights.shape))
        centres = np.empty(values.shape[:2])
        values[0], centres[0] = self.weights, self.centres
        if len(gapped):
            present = block.present[gapped]
            weights_where_present(
                block.x[gapped], present, self.time, self.event, self.horizons, values[1:]
            )
            in_order = np.tile(np.arange(len(self.time)), (len(self.taus), 1))
            wanted = present[:, None] * (self.taus - QUANTILE_SLACK)
            lower_quantiles(self.y, in_order, values[1:], wanted, centres[1:])
        return sets, values, centres


class BeranWeighting(Weighting):
    """Weights from the censoring curve given each feature. Centres stay Kaplan-Meier's."""

    def __init__(
        self,
        response: Response,
        taus: Sequence[float],
        horizon: float | str | None,
        bandwidth: float | None,
    ) -> None:
        super().__init__(response, taus, True, horizon)
        self.bandwidth = bandwidth

    @property
    def cost(self) -> float:
        return 1e-4 * self.weights.size * len(self.time)

    def for_block(self, block: Block, discrete: Flags) -> tuple[Ints, Floats, Floats]:
        sets, _, centres = super().for_block(block, discrete)
        present = np.maximum(block.present, 1)
        bandwidths = present ** (-1 / 5)
        if self.bandwidth is not None:
            bandwidths[:] = self.bandwidth
        # Ranks of different levels lie at least 1 / n apart, so this keeps each level to itself.
        bandwidths = np.maximum(np.where(discrete, 0.0, bandwidths), 0.5 / present)
        values = np.empty((len(sets) + 1, *self.weights.shape))
        values[0] = self.weights
        ranks = unit_ranks(block.x, block.present)
        beran_weights(ranks, bandwidths, self.time, self.event, self.horizons, values[1:])
        return np.arange(1, len(sets) + 1), values, centres[np.r_[0, sets]]


@kernel
def lower_quantiles(y: Floats, orders: Ints, weights: Floats, wanted: Floats, out: Floats) -> None:
    """For each set and level, find the lowest y by which the weights add up to `wanted`."""
    for s in range(len(weights)):
        for t in range(len(y)):
            out[s, t], w, total = np.nan, weights[s, t], 0.0
            for row in orders[t]:
                total += w[row]
                if total >= wanted[s, t] and total > 0.0:
                    out[s, t] = y[t, row]
                    break
