# A chunk's sums over subjects. rvs_fast/kernels/sums.py reads them.
#
# They are rows of whole vectors: the head, the score, its error, and then the lower triangles of
# the scores' outer products and of the curvature.

cdef enum:
    LOGLIKE = 0
    RULE_ERROR = 1  # errors that share a sign
    RANDOM_SQUARED_ERROR = 2
    RANDOM_COUNT = 3  # subjects whose error is of that kind
    HEAD = 8
    # What a pass is asked for, as bits.
    SCORE = 1
    OUTER = 2
    CURVATURE = 4
    SCORE_ERROR = 8
    SQUARED_WEIGHTS = 16
    TOTALS_ONLY = 32
    NEXT_RULE = 64


cdef inline void add_scaled(
    double* total, double scale, const double* row, Py_ssize_t vectors
) noexcept nogil:
    cdef Py_ssize_t v
    for v in range(vectors):
        (<vec*>total)[v] = (<vec*>total)[v] + scale * (<const vec*>row)[v]


cdef void add_products(
    double* total, double weight, const double* left, const double* right, Py_ssize_t count,
    Py_ssize_t size, Py_ssize_t stride,
) noexcept nogil:
    """The lower triangle of left' right, which have `count` rows, and a little above it."""
    cdef Py_ssize_t a, j, v, vectors = stride // LANES
    cdef vec first, second
    for a in range(0, size, 2):
        for v in range(vectors_for(min(a + 2, size))):
            first = second = splat(0)
            for j in range(count):
                first = first + left[j * stride + a] * (<const vec*>right)[j * vectors + v]
                if a + 1 < size:
                    second = second + left[j * stride + a + 1] * (<const vec*>right)[j * vectors + v]
            (<vec*>total)[a * vectors + v] = (<vec*>total)[a * vectors + v] + weight * first
            if a + 1 < size:
                (<vec*>total)[(a + 1) * vectors + v] = (
                    (<vec*>total)[(a + 1) * vectors + v] + weight * second
                )


cdef void add_score(
    double* total, int wanted, double weight, const double* score, const double* other,
    Py_ssize_t size,
) noexcept nogil:
    """`other` comes from a neighbouring rule; the difference is the score's error."""
    cdef Py_ssize_t vectors = vectors_for(size), stride = vectors * LANES
    add_scaled(total + HEAD, weight, score, vectors)
    if wanted & SCORE_ERROR:
        add_scaled(total + HEAD + stride, weight, score, vectors)
        add_scaled(total + HEAD + stride, -weight, other, vectors)
    if wanted & OUTER:
        weight *= weight if wanted & SQUARED_WEIGHTS else 1
        add_products(total + HEAD + 2 * stride, weight, score, score, 1, size, stride)
