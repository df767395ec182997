# The linear mixed model with one subject in each lane of a vector, and no quadrature.
# docs/likelihoods.md derives it.

include "support/prelude.pxi"

include "lanes/algebra.pxi"
include "lanes/batch.pxi"
include "lanes/covariance.pxi"
include "lanes/propagation.pxi"
include "lanes/derivatives.pxi"
include "lanes/reml.pxi"
include "lanes/subjects.pxi"
include "lanes/projection.pxi"
