"""The three choices of `censor`: what each fits to, and with which weights."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qascreen.core.arrays import Flags, Floats, Ints
from qascreen.core.features import Block
from qascreen.core.response import Response
from qascreen.numerics.censoring.beran import Neighbourhoods, fill_beran_weights
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.numerics.censoring.horizon import CappedLevel, choose_horizon, own_horizons
from qascreen.numerics.censoring.kaplan_meier import (
    Periods,
    capped_weights,
    fill_kaplan_meier_weights,
    lower_quantiles,
)
from qascreen.numerics.quantile.marginal import QUANTILE_SLACK

MICROSECONDS_PER_PAIR = 1e-4  # of rows, that Beran's weights take at one level


class Weighting:
    """Kaplan-Meier weights at each level. With `censored` false, every row is an event.

    Attributes
    ----------
    periods : when each row was under observation
    competing : (n,) flags the competing events, or is None
    followed : (n,) ``G(time-)``
    taus, centres, horizons : (t,)
    y : (t, n) the response, capped at each level's horizon
    weights : (t, n) the weights from all the rows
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
            self.name = "none"
            response = replace(response, event=np.ones(len(response), bool))
            horizon = None
        follow_up = FollowUp(response)
        self.periods = Periods.of(response)
        self.competing = response.competing
        self.followed = follow_up.followed
        self.taus = np.array(taus, float)

        centre_rows = [follow_up.centre_row(tau) for tau in taus]
        self.centres = self.time[centre_rows]
        horizons = []
        for row, tau in zip(centre_rows, taus, strict=True):
            horizons.append(choose_horizon(horizon, self.time, self.followed, row, tau))
        self._cap_at(np.array(horizons))

    @property
    def time(self) -> Floats:
        """The times, before they are capped."""
        return self.periods.time

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one feature's weights take."""
        return 0.0

    def capped(self, horizons: Floats) -> "Weighting":
        """Make a copy with lower horizons. A centre that lies above its horizon is lowered too."""
        lowered = copy.copy(self)
        lowered.centres = np.minimum(self.centres, horizons)
        lowered._cap_at(horizons)
        return lowered

    def lowered_horizons(self, block: Block, discrete: Flags) -> dict[int, Floats]:
        """Give the (t,) horizons of each feature of a block that needs its own. None does here."""
        return {}

    def for_block(self, block: Block, discrete: Flags) -> tuple[Ints, Floats, Floats]:
        """Return the number of each feature's set of weights, the m sets, and their centres.

        Those are (b,), (m, t, n) and (m, t). Set 0 is that of all the rows, and each feature with
        missing values has its own. A centre is NaN if the feature's rows cannot estimate it.
        """
        incomplete = np.flatnonzero(block.present < len(self.time))
        set_numbers = np.zeros(len(block.x), np.int64)
        set_numbers[incomplete] = np.arange(1, len(incomplete) + 1)
        weights = np.empty((len(incomplete) + 1, *self.weights.shape))
        centres = np.empty(weights.shape[:2])
        weights[0] = self.weights
        centres[0] = self.centres
        if len(incomplete) == 0:
            return set_numbers, weights, centres

        x = block.take(incomplete).x
        fill_kaplan_meier_weights(x, self.periods, self.horizons, weights[1:])
        present_weight = np.einsum("fi,i->f", ~np.isnan(x), self.periods.case_weights)
        wanted = present_weight[:, None] * (self.taus - QUANTILE_SLACK)
        rising = np.argsort(self.y, axis=1, kind="stable")
        lower_quantiles(self.y, rising, weights[1:], wanted, centres[1:])
        return set_numbers, weights, centres

    def _cap_at(self, horizons: Floats) -> None:
        """Set the horizons, and the response and weights that follow from them."""
        self.horizons = np.array(horizons, float)
        time = self.time
        if self.competing is not None:
            time = np.where(self.competing, np.inf, time)  # the event of interest never comes
        self.y = np.minimum(time, self.horizons[:, None])
        self.weights = capped_weights(self.periods, self.horizons)


class BeranWeighting(Weighting):
    """Weights from the censoring curve given each feature. The centres stay Kaplan-Meier's."""

    name = "beran"

    def __init__(
        self,
        response: Response,
        taus: Sequence[float],
        horizon: float | str | None,
        bandwidth: float | None,
    ) -> None:
        super().__init__(response, taus, censored=True, horizon=horizon)
        self.bandwidth = bandwidth
        self.automatic = isinstance(horizon, str)  # then a feature's horizon may be lowered

    @property
    def cost(self) -> float:
        """Roughly the microseconds that one feature's weights take."""
        return MICROSECONDS_PER_PAIR * self.weights.size * len(self.time)

    def capped(self, horizons: Floats) -> Weighting:
        """Make a copy with lower horizons, which are then final."""
        lowered = super().capped(horizons)
        assert isinstance(lowered, BeranWeighting)
        lowered.automatic = False
        return lowered

    def lowered_horizons(self, block: Block, discrete: Flags) -> dict[int, Floats]:
        """Give the (t,) horizons of each feature of a block that needs its own."""
        if not self.automatic:
            return {}
        levels = []
        for tau, centre, horizon in zip(self.taus, self.centres, self.horizons, strict=True):
            levels.append(CappedLevel(self.periods, self.followed, tau, centre, horizon))
        return own_horizons(Neighbourhoods.of(block, discrete, self.bandwidth), discrete, levels)

    def for_block(self, block: Block, discrete: Flags) -> tuple[Ints, Floats, Floats]:
        """Return what `Weighting.for_block` does, with a set of weights for every feature."""
        centre_numbers, _, centres = super().for_block(block, discrete)
        weights = np.empty((len(block.x) + 1, *self.weights.shape))
        weights[0] = self.weights
        neighbourhoods = Neighbourhoods.of(block, discrete, self.bandwidth)
        fill_beran_weights(neighbourhoods, self.periods, self.horizons, weights[1:])
        set_numbers = np.arange(1, len(block.x) + 1)
        return set_numbers, weights, centres[np.append(0, centre_numbers)]
