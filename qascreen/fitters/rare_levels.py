"""The notice on levels too rare to fit, which any method that fits level by level can earn."""

from collections.abc import Iterable

import numpy as np

from ..arrays import Floats
from ..errors import listing
from ..solvers.bases.splines import SMALLEST_LEVEL
from .protocol import Findings


def rare_level_notices(findings: Findings, unfitted: Floats, rows: str) -> Iterable[str]:
    """Name the features with levels too rare to fit, those that lost most first."""
    lost = unfitted[findings.order]
    features = findings.order[lost > 0][np.argsort(-lost[lost > 0], kind="stable")]
    if len(features):
        yield (
            f"Rare levels of {listing(findings.catalogue.names[features], most=20)} were not "
            f"fitted, as they have fewer than {SMALLEST_LEVEL} {rows}, so an effect of theirs is "
            'missed. Merge such levels, or use tau="all", which tests them.'
        )
