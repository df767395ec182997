# Takes uncensored subjects whose rows share only random effects; gives as many rows for each as
# it has effects.
#
# A rotation of a subject's rows leaves the noise as it is. Turned along Z's columns, the first few
# carry the effects, and the rest are independent rows that enter only through their products.

cdef inline void project_subject(
    double* table, Py_ssize_t count, Py_ssize_t q, Py_ssize_t width, double* kept
) noexcept nogil:
    """Gram and Schmidt's method on the rows of [Z X y], which keep what is left over."""
    cdef Py_ssize_t a, j, v, vectors = width // LANES
    cdef double whole, left
    cdef vec total
    cdef vec* rows = <vec*>table
    for a in range(q):
        whole = left = 0
        for j in range(count):
            left += table[j * width + a] * table[j * width + a]
        for j in range(a):
            whole += kept[j * width + a] * kept[j * width + a]
        left = 1 / sqrt(left) if left > 1e-20 * whole else 0
        for v in range(vectors):
            total = splat(0)
            for j in range(count):
                total += table[j * width + a] * rows[j * vectors + v]
            (<vec*>kept)[a * vectors + v] = left * total
        for j in range(count):
            add_scaled(table + j * width, -left * table[j * width + a], kept + a * width, vectors)


def project(
    const int64_t[::1] starts, const double[:, ::1] loadings, const double[:, ::1] fixed,
    const double[::1] response, const double[::1] weights, double[:, ::1] new_loadings,
    double[:, ::1] new_fixed, double[::1] new_response, double[:, ::1] products,
):
    """`products` receives the weighted products of what is left of [X y]."""
    cdef Py_ssize_t subject, a, j, first, count, q = loadings.shape[1], p = fixed.shape[1]
    cdef Py_ssize_t width = vectors_for(q + p + 1) * LANES
    cdef double* table
    cdef double* kept
    cdef Workspace work = open_workspace(NULL)
    cdef double* total = <double*>calloc(width * width, sizeof(double))
    if total == NULL:
        raise MemoryError
    with nogil:
        for subject in range(starts.shape[0] - 1):
            first, count = starts[subject], starts[subject + 1] - starts[subject]
            reset_workspace(&work)
            table, kept = take_zeros(&work, count * width), take(&work, q * width)
            if work.exhausted:
                break
            for j in range(count):
                for a in range(q):
                    table[j * width + a] = loadings[first + j, a]
                for a in range(p):
                    table[j * width + q + a] = fixed[first + j, a]
                table[j * width + q + p] = response[first + j]
            project_subject(table, count, q, width, kept)
            add_products(
                total, weights[subject] if weights.shape[0] else 1, table, table, count,
                q + p + 1, width,
            )
            for j in range(q):
                for a in range(q):
                    new_loadings[subject * q + j, a] = kept[j * width + a]
                for a in range(p):
                    new_fixed[subject * q + j, a] = kept[j * width + q + a]
                new_response[subject * q + j] = kept[j * width + q + p]
        for a in range(p + 1):
            for j in range(a + 1):
                products[a, j] = products[j, a] = total[(q + a) * width + q + j]
    free(total)
    finish(&work)
