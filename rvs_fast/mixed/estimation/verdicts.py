"""Why a mixed model's fit failed, in the terms of the model and its data."""

import numpy as np

from rvs_fast.engine.optimize.diagnoses import Diagnosis
from rvs_fast.engine.optimize.journal import Outcome
from rvs_fast.errors import listing
from rvs_fast.mixed.estimation.options import Place
from rvs_fast.mixed.likelihood.base import Likelihood
from rvs_fast.mixed.likelihood.integrated import IntegratedLikelihood
from rvs_fast.mixed.structures.base import VARIANCE

# A share of the largest variance, in standard units. One below it has a deviation a hundredth of
# that one's, and in a failed run is on its way to zero.
VANISHED = 1e-4
MOSTLY_CENSORED = 0.5  # the share of rows from which censoring is a likely cause of a failure


def in_the_models_terms(outcome: Outcome, likelihood: Likelihood) -> Outcome:
    """The engine's advice is for the author of a likelihood, so it is replaced."""
    diagnosis = outcome.message
    if not isinstance(diagnosis, Diagnosis):
        return outcome
    sentences = [_cause(diagnosis, _vanished(outcome, likelihood))]
    counts = likelihood.data_summary.counts
    if (n_open := counts.left + counts.right) > MOSTLY_CENSORED * counts.rows:
        sentences.append(
            f"{n_open} of the {counts.rows} rows are censored, which may leave too little "
            "to estimate this model"
        )
    process = likelihood.scaling.layout.process
    if process and (advice := process.advice(likelihood.data_summary.tally)):
        sentences.append(advice)
    return outcome._replace(message=". ".join(sentences))


def _vanished(outcome: Outcome, likelihood: Likelihood) -> list[str]:
    """The residual variances, or those over visits, that have all but reached zero."""
    if isinstance(likelihood, IntegratedLikelihood) and likelihood.response.family.is_discrete:
        return []  # a dispersion of zero is an ordinary bound
    layout = likelihood.scaling.layout
    coordinates, x, _ = Place.of(outcome)
    is_variance = np.equal(layout.kinds, VARIANCE)
    variances = np.where(is_variance, coordinates.params(x), np.nan)
    last = np.arange(len(variances)) >= layout.places[-1].start
    is_gone = last & coordinates.moving & (variances < VANISHED * np.nanmax([1, *variances]))
    return [] if len(layout.places) == 1 else np.array(layout.names)[is_gone].tolist()


def _cause(diagnosis: Diagnosis, vanished: list[str]) -> str:
    names = listing(diagnosis.names, 20)
    is_one = len(diagnosis.names) == 1
    if diagnosis.cause == "unidentified":
        return (
            f"{names} {'is' if is_one else 'are'} not identified: these data fit as well with "
            f"other values. Remove {'its' if is_one else 'a'} term, or hold a parameter with fixed="
        )
    if vanished:
        return (
            f"no finite maximum was found: {listing(vanished)} goes to 0, since the rest of the "
            "model can pass through every measured value and stay within every limit. Use fewer "
            "random effects or residual groups, or hold that variance with fixed="
        )
    if diagnosis.cause == "unbounded":
        return (
            f"no finite maximum: the likelihood keeps rising or stays level as {names} "
            f"{'goes' if is_one else 'go'} to infinity. Simplify the model, or hold a parameter "
            "with fixed="
        )
    if diagnosis.cause == "wall":
        return (
            "the likelihood rises up to where the model has no value: a covariance matrix becomes "
            "singular, or a subject's mean is not defined. Simplify the model, or start elsewhere"
        )
    return (
        f"no maximum could be proved: the likelihood is nearly level along {names}, so these data "
        "say little of them. Simplify the model, or start elsewhere"
    )
