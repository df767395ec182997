from libc.stdint cimport int64_t

ctypedef double (*subject_function)(const double* params, int64_t subject, void* data) noexcept nogil


cdef struct Stencil:
    # Along direction k the derivative is the sum over sides s of
    # coefficients[s, k] * (f(points[s, k]) - f(centre)).
    Py_ssize_t n_sides
    Py_ssize_t n_directions
    Py_ssize_t n_params
    const double* points
    const double* coefficients


cdef void add_subject(
    subject_function loglike, void* data, int64_t subject, Stencil* stencil, double centre,
    double weight, double* score, double* sums,
) noexcept nogil
