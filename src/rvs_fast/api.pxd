# The C interface of rvs_fast. Add rvs_fast.get_include() to Cython's include path.
# Neither function needs the GIL or keeps any state.

from libc.stdint cimport int64_t, uint64_t

ctypedef double (*subject_loglike)(const double* params, int64_t subject, void* data) noexcept nogil


# Centred differences, with steps[k] for parameter k, over subjects first <= i < last.
# Writes the summed score and the n_params by n_params sum of the scores' outer products.
# Returns 0, or 8 if memory ran out.
cdef int score_sums(
    subject_loglike loglike, void* data, int64_t first, int64_t last, Py_ssize_t n_params,
    const double* params, const double* steps, double* score, double* outer,
) noexcept nogil

# log P(lower < x <= upper) for x ~ N(0, cov), with `cov` row-major. `error` may be NULL.
# Returns 0 success, 1 tolerance unmet, 2 NaN in the input, 3 reversed limits, 4 a variance
# that is not positive, 5 asymmetric, 6 indefinite, 7 too many dimensions, 8 out of memory,
# 9 numerical failure. From 2 up, the log-probability is NaN.
cdef int mvn_logprob(
    Py_ssize_t size, const double* lower, const double* upper, const double* cov, double rtol,
    uint64_t seed, double* logprob, double* error,
) noexcept nogil
