"""The slopes of a few features in one model."""

import numpy as np

from qascreen.core.arrays import Floats, concatenate_records
from qascreen.core.features import Block
from qascreen.inference.adjustment import Adjustment
from qascreen.inference.estimates.slopes import Scale, SlopeModel, Slopes
from qascreen.numerics.bases.basis import indicators


class JointModel(SlopeModel):
    """Each feature's slope is fitted beside the others', on the rows that have them all."""

    def __init__(self, adjustment: Adjustment, scale: Scale, block: Block) -> None:
        super().__init__(adjustment, scale)
        self.block = block

    def slopes(
        self, x: Floats, drifts: Floats | None = None, influences: Floats | None = None
    ) -> Slopes:
        complete, found = (self.block.x == self.block.x).all(axis=0), []
        # A factor with over two levels has no unit, and so no slope, but is still held fixed.
        lines = [
            np.nan_to_num(indicators(codes)[1:] if np.isnan(own).all() and factor else own[None])
            for own, codes, factor in zip(x, self.block.x, self.block.categorical, strict=True)
        ]
        for f in range(len(x)):
            others = np.vstack([x[:0], *lines[:f], *lines[f + 1 :]])
            model = SlopeModel(self.adjustment._replace(beside=others), self.scale)
            outputs = (None if each is None else each[f : f + 1] for each in (drifts, influences))
            found.append(model.slopes(np.where(complete, x[f : f + 1], np.nan), *outputs))
        return concatenate_records(found) if found else super().slopes(x)
