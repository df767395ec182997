"""Functions for other Cython modules to cimport; api.pxd describes them."""

from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy

from rvs_fast._score cimport Stencil, add_subject

from rvs_fast.kernels.backend import kernels

ctypedef int (*box_function)(
    Py_ssize_t, const double*, const double*, const double*, double, uint64_t, double*
) noexcept nogil

cdef box_function chosen_box = <box_function><size_t>kernels().box_function_address()


cdef int score_sums(
    subject_loglike loglike, void* data, int64_t first, int64_t last, Py_ssize_t n_params,
    const double* params, const double* steps, double* score, double* outer,
) noexcept nogil:
    cdef Py_ssize_t j, k, m = n_params
    cdef int64_t subject
    cdef double* points = <double*>calloc(3 * m * m + 6 * m + 1, sizeof(double))
    if points == NULL:
        return 8
    cdef double* coefficients = points + 2 * m * m
    cdef double* scratch = coefficients + 2 * m
    cdef double* sums = scratch + m
    cdef Stencil stencil = Stencil(2, m, m, points, coefficients)
    for k in range(m):
        memcpy(points + k * m, params, m * sizeof(double))
        memcpy(points + (m + k) * m, params, m * sizeof(double))
        points[k * m + k] += steps[k]
        points[(m + k) * m + k] -= steps[k]
        coefficients[k] = 1 / (points[k * m + k] - points[(m + k) * m + k])
        coefficients[m + k] = -coefficients[k]
    for subject in range(first, last):
        # The centre's value cancels in a centred difference.
        add_subject(loglike, data, subject, &stencil, 0, 1, scratch, sums)
    for j in range(m):
        score[j] = sums[j]
        for k in range(j + 1):
            outer[j * m + k] = outer[k * m + j] = sums[(3 + j) * m + k]
    free(points)
    return 0


cdef int mvn_logprob(
    Py_ssize_t size, const double* lower, const double* upper, const double* cov, double rtol,
    uint64_t seed, double* logprob, double* error,
) noexcept nogil:
    cdef double answer[2]
    cdef int status = chosen_box(size, lower, upper, cov, rtol, seed, answer)
    logprob[0] = answer[0]
    if error != NULL:
        error[0] = answer[1]
    return status
