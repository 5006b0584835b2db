"""Build a signature: repeat the screen in folds, choose a recipe, and calibrate its quantiles."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from qascreen.core.arrays import Floats, Ints
from qascreen.core.response import Response, usual_size
from qascreen.errors import ScreenError
from qascreen.methods.registry import run_screen
from qascreen.numerics.censoring.follow_up import FollowUp
from qascreen.prediction.calibration import Calibration
from qascreen.prediction.concordance import Pairs
from qascreen.prediction.signature.baseline import GIVEN_ALONE
from qascreen.prediction.signature.index import Index, Ingredients, Recipe
from qascreen.prediction.signature.model import Signature
from qascreen.prediction.signature.scales import Training
from qascreen.prediction.signature.strata import Baselines, strata_of
from qascreen.prediction.signature.thinning import thinned
from qascreen.prediction.validation import mean_loss, training_weighting
from qascreen.run.execution.blas import one_blas_thread
from qascreen.run.execution.progress import Progress
from qascreen.run.record import Screening
from qascreen.run.store import ColumnStore

MOST_FEATURES = 800
LEADS_RIDGES = (3.0, 0.3, 30.0)
FEW = (1, 2, 3, 4, 6, 10, 20)
# Out-of-fold likelihoods are noisy, and many weak effects are the rule in real cohorts. So another
# recipe must beat the first by this much in log partial likelihood.
MARGIN = 10.0


def recipes(n: int, p: int) -> list[Recipe]:
    """List what is tried. The first is wide and much shrunk."""
    kept = max(usual_size(n), 1)
    wide, sure = min(16 * kept, MOST_FEATURES, p), 0.05 / p
    tried = [Recipe(wide, share * wide, sure) for share in (2.0, 0.125)]
    tried += [Recipe(min(kept, wide), min(kept, wide), sure)]
    tried += [
        Recipe(size, ridge, 0.01)
        for size in np.minimum(FEW, p).tolist()
        for ridge in (0.3, 3.0 * size)
    ]
    return list(dict.fromkeys(tried))


@one_blas_thread()
def build_signature(
    store: ColumnStore,
    size: int | None,
    folds: int,
    rng: np.random.Generator,
    leads_of: Callable[[ColumnStore], Ints] | None = None,
) -> Signature:
    """Build one from the top features of a screen, or from all that `leads_of` picks from it."""
    screening, response = store.screening, store.screening.response
    response.refuse("signature", ["arm"], "It predicts risk, and not benefit: screen without it.")
    if folds > response.n_clusters:
        raise ScreenError(
            f"{folds} folds need as many clusters, not {response.n_clusters}. Use fewer."
        )
    if response.event.sum() < max(folds, 10):
        raise ScreenError(
            f"A signature needs at least 10 events, and one for each fold; there are "
            f"{response.event.sum()}. Use effects() to describe the features."
        )
    store.verify()
    tried = recipes(response.n_subjects, len(screening.scored))
    if leads_of is not None:
        tried = [Recipe(MOST_FEATURES, ridge, 0.01) for ridge in LEADS_RIDGES]
    choose = leads_of or (lambda own: own.screening.order()[: max(each.size for each in tried)])
    fold_of = _deal(response, folds, rng)
    unseen = np.empty((len(tried), len(response)))  # each row's index, from the folds without it
    baseline = np.zeros(len(response))
    options = replace(screening.options, progress=False)
    with Progress(folds, screening.options.progress, "cross-validating", "folds") as bar:
        for fold in range(folds):
            rows, held_out = np.flatnonzero(fold_of != fold), fold_of == fold
            try:
                again = run_screen(screening.dataset(store.source, rows), options)
            except ScreenError as error:
                raise ScreenError(
                    f"The screen cannot be repeated without one fold: {error}"
                ) from None
            ingredients, x = _ingredients(store, again, rows, choose)
            for scores, recipe in zip(unseen, tried, strict=True):
                index = _fit(ingredients, recipe, size)
                scores[held_out] = index(_rows_of(index, ingredients, x[:, held_out]))
            if len(screening.given):
                baseline[held_out] = ingredients.fit(GIVEN_ALONE)(x[:, held_out])
            bar.advance(1)

    best, calibration = _choose(response, unseen)
    ingredients, x = _ingredients(store, screening, np.arange(len(response)), choose)
    index = _fit(ingredients, tried[best], size)
    x = _rows_of(index, ingredients, x)
    effects = np.array([index.part(f, x[f]).std() for f in range(len(index.terms))])
    levels = FollowUp(response).describing_levels()
    taus = screening.taus or [max([tau for tau in levels if tau <= 0.5] or levels)]
    tau = min(taus, key=lambda level: abs(level - 0.5))
    figures = _cross_validate(screening, unseen, baseline, fold_of, tau)
    return Signature(
        screening,
        index,
        effects,
        tried[best],
        calibration,
        unseen[best],
        folds,
        tau,
        figures,
        Training.of(index, x, response.first_spells),
    )


def _fit(ingredients: Ingredients, recipe: Recipe, size: int | None) -> Index:
    index = ingredients.fit(recipe)
    if size is None:
        return index
    return thinned(index, ingredients.terms(recipe)[1], ingredients.given, size)


def _rows_of(index: Index, ingredients: Ingredients, x: Floats) -> Floats:
    """Pick an index's features out of all the ingredients'."""
    return x[np.isin(ingredients.positions, index.positions)]


def _deal(response: Response, folds: int, rng: np.random.Generator) -> Ints:
    """Give each fold its share of the events, keeping clusters and matched sets whole."""
    clusters = response.cluster_numbers if (units := response.resampling_units) is None else units
    subjects = clusters.max() + 1
    eventless, fold_of = np.bincount(clusters, response.event) == 0, np.empty(subjects, np.int64)
    fold_of[np.lexsort((rng.random(subjects), eventless))] = np.arange(subjects) % folds
    return fold_of[clusters]


def _ingredients(
    store: ColumnStore, screening: Screening, rows: Ints, choose: Callable[[ColumnStore], Ints]
) -> tuple[Ingredients, Floats]:
    """Load what a screen of some rows found. The values of all rows come too."""
    positions = np.r_[screening.given, choose(ColumnStore(screening, {}, store.source))]
    block = store.block(positions)
    return Ingredients(screening, positions, block.take_rows(rows)), block.x


def _choose(response: Response, unseen: Floats) -> tuple[int, Calibration]:
    fits = [Calibration.fitted(response, index) for index in unseen]
    best = int(np.argmax([fit.gain + MARGIN * (number == 0) for number, fit in enumerate(fits)]))
    return best, fits[best]


def _cross_validate(
    screening: Screening, unseen: Floats, baseline: Floats, fold_of: Ints, tau: float
) -> pd.Series:
    """Judge the signature, a constant and the covariates alone, on the same folds."""
    horizon, response = training_weighting(screening, tau).horizons[0], screening.response
    (concordance, loss), (_, constant), (given, given_loss) = (
        _judge(response, indexes, fold_of, tau, horizon)
        for indexes in (unseen, np.zeros((1, len(response))), baseline[None])
    )
    figures = {"concordance": concordance, "loss": loss, "constant_loss": constant}
    figures |= {"tau": tau, "n": len(response)}
    figures |= {"baseline_concordance": given, "baseline_loss": given_loss}
    return pd.Series(figures, dtype=float, name="cross_validated")


def _judge(
    response: Response, unseen: Floats, fold_of: Ints, tau: float, horizon: float
) -> tuple[float, float]:
    """Judge each fold by the index and the calibration that the other folds chose."""
    quantile, pairs = np.empty(len(response)), np.zeros((2, len(response)))
    for fold in range(fold_of.max() + 1):
        held_out = fold_of == fold
        best, calibration = _choose(others := response.subset(~held_out), unseen[:, ~held_out])
        baselines = Baselines(others, unseen[best, ~held_out], calibration)
        quantile[held_out] = baselines.quantile(
            unseen[best, held_out], strata_of(response)[held_out], tau
        )
        pairs[:, held_out] = Pairs.of(response.subset(held_out), unseen[best, held_out])
    return Pairs(*pairs).concordance, mean_loss(response, quantile, tau, horizon)
