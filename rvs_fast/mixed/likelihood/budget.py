"""How the error allowed in a fit is shared out among its subjects. Nothing here evaluates any."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvs_fast.engine.objectives.base import size_factor
from rvs_fast.support.arrays import Floats

# The accuracy that the manual states: in the log-likelihood, in standard errors for an estimate,
# and as a share of a standard error.
STATED_VALUE = 0.01
STATED_ESTIMATE = 0.02
STATED_SE = 0.02
# The multiple of tol that the scores' error may reach, as a criterion. At the usual tol it leaves
# the estimates within 0.015 standard errors.
ATTAINED = 2

# The part of the stated error for one kind of integral's own estimate. The rest allows for the
# other kind, and for the stopping rule.
INTEGRALS_ERROR = 0.006
# The least tolerances for one subject. They keep the time linear in the number of subjects, and
# apply only where the estimates are already far finer than their sampling error.
FINEST_RULE = 2e-7
FINEST_LATTICE = 2e-4
ROUGHEST_RULE = 1e-4  # for one subject; a rougher rule would show in the scores and the Hessian

# The share of the error that goes to subjects who are trusted to expectation propagation.
TRUSTED_SHARE = 0.4
# The share of the rest that is handed to the rules. The lattices get what those do not use.
RULE_SHARE = 0.6
# Propagation leaves standard errors off by one to five times the subjects' mean error indicator,
# so this mean keeps them within 2%. Among fewer subjects than FEW_SUBJECTS they are off by more.
HARMLESS_INDICATOR = 4e-3
FEW_SUBJECTS = 100
# That was found where this share of the rows is measured. With a smaller one, each subject says
# that much less of the covariance, and the same error in the Hessian counts for more.
USUAL_KNOWN_SHARE = 0.6
LEAST_INFORMATIVENESS = 0.01  # limits on both sides say something, even if no row is measured
# Once some subjects are integrated at every step, more cost little. So then only this share of the
# harmless sum is left to propagation.
LEFT_INDICATOR = 0.25

# The upper edges of a histogram of error indicators, a quarter of an octave apart. Shards can add
# up their histograms, and so agree on one triage.
INDICATOR_EDGES = np.append(2.0 ** np.arange(-30, 0.1, 0.25), math.inf)


class Histogram(NamedTuple):
    """The subjects' error indicators, by the bins of INDICATOR_EDGES. Both are weighted."""

    sums: Floats
    counts: Floats


class Triage(NamedTuple):
    """What is done for each subject, by the size of its error indicator.

    Subjects up to the first edge are trusted to expectation propagation. Those up to the second are
    integrated once, to correct it. The rest are integrated at every step.
    """

    trusted_edge: float
    corrected_edge: float
    trusted_sum: float  # of the trusted subjects' indicators
    trusted_roots: float  # the sum of those indicators' square roots
    n_corrected: float
    n_integrated: float


@dataclass(frozen=True)
class ErrorBudget:
    """The error allowed in a study of this size, for every objective.

    The errors of quadrature rules share a sign, so they add up. Those of randomly shifted lattices
    are independent, so their squares do.
    """

    n_subjects: float
    open_share: float = 0.0  # of the rows: those that are censored on one side

    @property
    def informativeness(self) -> float:
        """How much a subject says of the covariance, beside one with the usual share measured."""
        return min(max((1 - self.open_share) / USUAL_KNOWN_SHARE, LEAST_INFORMATIVENESS), 1)

    @property
    def roughest_rule(self) -> float:
        return ROUGHEST_RULE * self.informativeness

    @property
    def rule_tolerance(self) -> float:
        """For one subject, when every subject has a rule."""
        share = INTEGRALS_ERROR / max(self.n_subjects, 1)
        return max(min(share, self.roughest_rule), FINEST_RULE)

    def lattice_tolerance(self, n_lattices: float | None = None) -> float:
        """For one subject, when this many have lattices; by default, all."""
        count = max(self.n_subjects if n_lattices is None else n_lattices, 1)
        return max(INTEGRALS_ERROR / math.sqrt(count), FINEST_LATTICE)

    @property
    def total(self) -> float:
        """In the log-likelihood. It exceeds the stated error only once the finest tolerances do."""
        n = self.n_subjects
        return max(STATED_VALUE, FINEST_RULE * n + FINEST_LATTICE * math.sqrt(n))

    @property
    def trusted(self) -> float:
        """The part for the subjects who are not integrated."""
        return TRUSTED_SHARE * self.total

    @property
    def size_factor(self) -> float:
        return size_factor(self.n_subjects)

    def triage(self, histogram: Histogram, error_ratio: float) -> Triage:
        """Trusts as many subjects as it can, if the error is this ratio times the indicator."""
        sums, counts = histogram.sums.cumsum(), histogram.counts.cumsum()
        n = self.n_subjects * self.informativeness
        harmless = HARMLESS_INDICATOR * n * min(n / FEW_SUBJECTS, 1)
        most_propagated = math.inf if sums[-1] < harmless else LEFT_INDICATOR * harmless
        most_trusted = min(self.trusted / error_ratio, most_propagated)
        trusted = _last_bin_within(sums, most_trusted)
        corrected = _last_bin_within(sums, most_propagated)
        return Triage(
            trusted_edge=INDICATOR_EDGES[trusted],
            corrected_edge=INDICATOR_EDGES[corrected],
            trusted_sum=sums[trusted],
            trusted_roots=np.sqrt(histogram.sums * histogram.counts)[: trusted + 1].sum(),
            n_corrected=counts[corrected] - counts[trusted],
            n_integrated=counts[-1] - counts[corrected],
        )

    def rule_tolerance_after(self, spent: float, n_rules: float) -> float:
        """For each of the subjects who are integrated, once the trusted ones have spent theirs."""
        return RULE_SHARE * (self.total - spent) / n_rules

    def as_value_error(self, value: float, estimates: float) -> float:
        """The larger of an error in the value and one in the estimates, on the value's scale."""
        return max(abs(value), self.total * estimates / STATED_ESTIMATE)

    def shortfall(self, error: float, attainable: float, tol: float) -> str | None:
        """Says so if the integrals lack the accuracy that a run needs."""
        if error <= self.total and attainable <= ATTAINED * tol:
            return None
        return (
            "the integrals did not reach the accuracy wanted: the log-likelihood may be off by "
            f"{error:.2g}, and the attainable criterion is {attainable:.1g} (tol={tol:g})."
        )


def _last_bin_within(cumulative: Floats, limit: float) -> int:
    return max(int(cumulative.searchsorted(limit, "right")) - 1, 0)
