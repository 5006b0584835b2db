"""The three choices of `censor`: what each fits to, and with which weights."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.jit.compiled import kernel
from qascreen.numerics.censoring.beran import beran_weights
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.numerics.censoring.horizon import choose_horizon, own_horizons
from qascreen.numerics.censoring.kaplan_meier import Stays, capped_weights, weights_where_present
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK
from qascreen.numerics.ranks import midranks


class Weighting:
    """Kaplan-Meier weights at each level. With `censored` false, every row is an event.

    Attributes
    ----------
    taus, centres, horizons : (t,)
    y, weights : (t, n) the response capped at the horizon, and the weights from all rows
    """

    name = "km"

    def __init__(
        self,
        response: Response,
        taus: Sequence[float],
        censored: bool,
        horizon: float | str | None = "auto",
    ) -> None:
        if not censored:
            response, horizon = replace(response, event=np.ones(len(response), bool)), None
            self.name = "none"
        follow_up = FollowUp(response)
        self.stays, self.competing = Stays.of(response), response.competing
        self.taus, self.followed = np.array(taus, float), follow_up.followed
        rows = [follow_up.centre_row(tau) for tau in taus]
        self.centres = self.time[rows]
        self._cap_at([
            choose_horizon(horizon, self.time, self.followed, row, tau)
            for row, tau in zip(rows, taus, strict=True)
        ])  # fmt: skip

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "stays" not in state:  # format 1. `Screening` puts `name` right
            plain = Response(state.pop("time"), state.pop("event"), np.empty(0, int), "", True)
            state |= {"stays": Stays.of(plain), "competing": None}
        vars(self).update(state)

    @property
    def time(self) -> Floats:
        """The times, before they are capped."""
        return self.stays.time

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one feature's weights take."""
        return 0.0

    def capped(self, horizons: Floats) -> "Weighting":
        """Lower the horizons, and any centre that then lies above its own."""
        lowered = copy.copy(self)
        lowered.centres = np.minimum(self.centres, horizons)
        lowered._cap_at(horizons)
        return lowered

    def lowered_horizons(self, block: Block, discrete: Flags) -> dict[int, Floats]:
        """List the features of a block that need horizons of their own."""
        return {}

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
            x = block.x[gapped]
            weights_where_present(x, self.stays, self.horizons, values[1:])
            present = np.einsum("fi,i->f", x == x, self.stays.shares)
            wanted = present[:, None] * (self.taus - QUANTILE_SLACK)
            in_order = np.argsort(self.y, axis=1, kind="stable")
            lower_quantiles(self.y, in_order, values[1:], wanted, centres[1:])
        return sets, values, centres

    def _cap_at(self, horizons: Any) -> None:
        self.horizons = np.array(horizons, float)
        time = self.time if self.competing is None else np.where(self.competing, np.inf, self.time)
        self.y = np.minimum(time, self.horizons[:, None])
        self.weights = capped_weights(self.stays, self.horizons)


class BeranWeighting(Weighting):
    """Weights from the censoring curve given each feature. Centres stay Kaplan-Meier's."""

    name = "beran"
    automatic = False  # the horizon may be lowered for a feature. In format 1 it never was

    def __init__(
        self,
        response: Response,
        taus: Sequence[float],
        horizon: float | str | None,
        bandwidth: float | None,
    ) -> None:
        super().__init__(response, taus, True, horizon)
        self.bandwidth, self.automatic = bandwidth, isinstance(horizon, str)

    @property
    def cost(self) -> float:
        return 1e-4 * self.weights.size * len(self.time)

    def capped(self, horizons: Floats) -> Weighting:
        lowered: Any = super().capped(horizons)
        lowered.automatic = False
        return lowered

    def lowered_horizons(self, block: Block, discrete: Flags) -> dict[int, Floats]:
        if not self.automatic:
            return {}
        ranks, bandwidths = midranks(block.x), self._bandwidths(block, discrete)
        levels = self.taus, self.centres, self.horizons
        return own_horizons(ranks, bandwidths, discrete, self.stays, self.followed, *levels)

    def for_block(self, block: Block, discrete: Flags) -> tuple[Ints, Floats, Floats]:
        sets, _, centres = super().for_block(block, discrete)
        values = np.empty((len(sets) + 1, *self.weights.shape))
        values[0] = self.weights
        ranks, bandwidths = midranks(block.x), self._bandwidths(block, discrete)
        time, ended, shares, *_ = self.stays
        beran_weights(ranks, bandwidths, time, ended, self.horizons, values[1:], shares)
        return np.arange(1, len(sets) + 1), values, centres[np.r_[0, sets]]

    def _bandwidths(self, block: Block, discrete: Flags) -> Floats:
        present = np.maximum(block.present, 1)
        bandwidths = present ** (-1 / 5)
        if self.bandwidth is not None:
            bandwidths[:] = self.bandwidth
        # Ranks of different levels lie at least 1 / n apart, so this keeps each level to itself.
        return np.maximum(np.where(discrete, 0.0, bandwidths), 0.5 / present)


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
