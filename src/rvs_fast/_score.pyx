"""The score kernel: differences of any compiled per-subject log-likelihood, summed on the fly."""

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from rvs_fast._watch cimport Watch, interrupted, raise_pending, start_watch


cdef void add_subject(
    subject_function loglike, void* data, int64_t subject, Stencil* stencil, double centre,
    double weight, double* score, double* sums,
) noexcept nogil:
    """`sums` has rows of n_directions: U, each side's squared changes, and B's lower triangle."""
    cdef Py_ssize_t side, k, other, at, count = stencil.n_directions
    cdef double change
    cdef double* outer = sums + 3 * count
    for k in range(count):
        score[k] = 0
        for side in range(stencil.n_sides):
            at = side * count + k
            change = loglike(stencil.points + at * stencil.n_params, subject, data) - centre
            score[k] += stencil.coefficients[at] * change
            sums[count + at] += weight * change * change
        change = weight * score[k]
        sums[k] += change
        for other in range(k + 1):
            outer[k * count + other] += change * score[other]


def difference_sums(
    size_t function, size_t data, const double[:, :, ::1] points,
    const double[:, ::1] coefficients, const double[::1] centres, const double[::1] weights,
    const int64_t[::1] edges, double[:, :, ::1] sums, Py_ssize_t first_chunk,
    Py_ssize_t last_chunk, int[::1] stop,
):
    """Fill each chunk's slice of `sums`. `centres` holds each subject's value at the centre."""
    cdef Py_ssize_t chunk
    cdef int64_t subject
    cdef double weight
    cdef Watch watch = start_watch(&stop[0])
    cdef Stencil stencil = Stencil(
        points.shape[0], points.shape[1], points.shape[2], &points[0, 0, 0], &coefficients[0, 0]
    )
    cdef double* score = <double*>malloc(points.shape[1] * sizeof(double))
    if score == NULL:
        raise MemoryError
    with nogil:
        for chunk in range(first_chunk, last_chunk):
            for subject in range(edges[chunk], edges[chunk + 1]):
                if interrupted(&watch):
                    break
                weight = weights[subject] if weights.shape[0] else 1
                if weight != 0:
                    add_subject(
                        <subject_function>function, <void*>data, subject, &stencil,
                        centres[subject], weight, score, &sums[chunk, 0, 0],
                    )
    free(score)
    raise_pending()


def subject_values(
    size_t function, size_t data, const double[::1] params, const int64_t[::1] edges,
    double[::1] values, Py_ssize_t first_chunk, Py_ssize_t last_chunk, int[::1] stop,
):
    cdef int64_t subject
    cdef Watch watch = start_watch(&stop[0])
    with nogil:
        for subject in range(edges[first_chunk], edges[last_chunk]):
            if interrupted(&watch):
                break
            values[subject] = (<subject_function>function)(&params[0], subject, <void*>data)
    raise_pending()


def capsule_addresses(capsule):
    """A capsule's pointer and context, which is how SciPy stores a function and its data."""
    return (
        <size_t>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule)),
        <size_t>PyCapsule_GetContext(capsule),
    )
