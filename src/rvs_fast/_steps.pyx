"""The small algebra of one iteration, where NumPy's overhead would rival a likelihood pass."""

from libc.math cimport NAN, sqrt
from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc


cdef double* allocate(Py_ssize_t count) except NULL:
    cdef double* memory = <double*>malloc((count + 1) * sizeof(double))
    if memory == NULL:
        raise MemoryError
    return memory


def solve_kept(
    const double[:, :] matrix, const double[:] right, const unsigned char[:] kept,
    double least_pivot, double[::1] solution,
):
    """Solves over the kept coordinates, with zeros elsewhere, and returns right' solution.

    NaN means that a Cholesky pivot fell to `least_pivot` of its diagonal entry.
    """
    cdef Py_ssize_t i, j, k, size = right.shape[0]
    cdef double total, form = 0
    cdef double* factor = allocate(size * size)
    with nogil:
        for j in range(size):
            for k in range(j + 1):
                total = matrix[j, k] if kept[j] and kept[k] else j == k
                for i in range(k):
                    total -= factor[j * size + i] * factor[k * size + i]
                factor[j * size + k] = total / factor[k * size + k] if k < j else sqrt(total)
            if kept[j] and not total > least_pivot * matrix[j, j]:
                form = NAN
                break
            total = right[j] if kept[j] else 0
            for k in range(j):
                total -= factor[j * size + k] * solution[k]
            solution[j] = total / factor[j * size + j]
            form += solution[j] * solution[j]
        for j in range(size - 1 if form == form else -1, -1, -1):
            solution[j] /= factor[j * size + j]
            for k in range(j):
                solution[k] -= factor[j * size + k] * solution[j]
    free(factor)
    return form


def secant_updates(double[:, ::1] matrix, const double[:, :, ::1] pairs):
    """BFGS updates, in place. A pair is a step and the gradient's fall over it."""
    cdef Py_ssize_t pair, j, k, size = matrix.shape[0]
    cdef double expected, seen
    cdef double* image = allocate(size)
    with nogil:
        for pair in range(pairs.shape[0]):
            expected = seen = 0
            for j in range(size):
                image[j] = 0
                for k in range(size):
                    image[j] += matrix[j, k] * pairs[pair, 0, k]
                expected += image[j] * pairs[pair, 0, j]
                seen += pairs[pair, 1, j] * pairs[pair, 0, j]
            for j in range(size if expected > 0 else 0):
                for k in range(size):
                    matrix[j, k] += (
                        pairs[pair, 1, j] / seen * pairs[pair, 1, k] - image[j] / expected * image[k]
                    )
    free(image)


def expand_covariance(
    const double[::1] x, const double[:, ::1] rotation, const int64_t[:] rows,
    const int64_t[:] columns, Py_ssize_t first, double[::1] entries, double[:, ::1] jacobian,
):
    """The listed entries of Q L diag(d) L' Q', and their derivatives.

    From `first` on, x holds d where row equals column and L elsewhere; the outputs use the
    same places.
    """
    cdef Py_ssize_t a, b, i, j, k, entry, size = rotation.shape[0], count = rows.shape[0]
    cdef double* axes = allocate(size * size + size)  # Q L
    cdef double* pivots = axes + size * size
    for a in range(size * size):
        axes[a] = rotation[a // size, a % size]
    for entry in range(count):
        j, k = rows[entry], columns[entry]
        if j == k:
            pivots[k] = x[first + entry]
        for a in range(size if j != k else 0):
            axes[a * size + k] += rotation[a, j] * x[first + entry]
    for i in range(count):
        a, b = rows[i], columns[i]
        entries[first + i] = 0
        for entry in range(count):
            j, k = rows[entry], columns[entry]
            if j == k:
                jacobian[first + i, first + entry] = axes[a * size + k] * axes[b * size + k]
                entries[first + i] += pivots[k] * jacobian[first + i, first + entry]
            else:
                jacobian[first + i, first + entry] = pivots[k] * (
                    rotation[a, j] * axes[b * size + k] + axes[a * size + k] * rotation[b, j]
                )
    free(axes)


def factor_covariance(
    const double[::1] entries, const double[:, ::1] rotation, const int64_t[:] rows,
    const int64_t[:] columns, double[::1] x,
):
    """The inverse of `expand_covariance`. A pivot that is not clearly positive becomes zero."""
    cdef Py_ssize_t a, b, j, k, entry, size = rotation.shape[0]
    cdef double pivot, tiny = 0
    cdef double* rest = allocate(2 * size * size)
    cdef double* half = rest + size * size
    for a in range(2 * size * size):
        rest[a] = 0
    for entry in range(rows.shape[0]):
        j, k = rows[entry], columns[entry]
        tiny += 1e-13 * entries[entry] * (j == k)
        for b in range(size):
            half[j * size + b] += entries[entry] * rotation[k, b]
            half[k * size + b] += entries[entry] * rotation[j, b] * (j != k)
    for a in range(size):
        for b in range(a + 1):
            for j in range(size):
                rest[a * size + b] += rotation[j, a] * half[j * size + b]
    for k in range(size):
        pivot = rest[k * size + k] = rest[k * size + k] if rest[k * size + k] > max(tiny, 0) else 0
        for a in range(k + 1, size):
            rest[a * size + k] = rest[a * size + k] / pivot if pivot else 0
            for b in range(k + 1, a + 1):
                rest[a * size + b] -= pivot * rest[a * size + k] * rest[b * size + k]
    for entry in range(rows.shape[0]):
        x[entry] = rest[rows[entry] * size + columns[entry]]
    free(rest)
