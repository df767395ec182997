# The derivatives of REML's term, minus half the log-determinant of J = X' W X over the measured rows.
#
# With R R' the inverse of all information and Y = W X R, the slope in V is M / 2, where M = Y Y'.
# The Hessian is trace(A A) / 2 - trace(M dV W dV), where A is the sum over subjects of Y' dV Y.

cdef void add_reml(
    Workspace* work, Study* study, Batch* batch, const double* root, Sums* sums, vec* changes
) noexcept nogil:
    """`root` is R', a lower triangle. Each A is added to its lower triangle in `changes`."""
    cdef Py_ssize_t a, b, i, j, n = batch.size, p = study.n_fixed, m = study.n_params
    cdef LogProduct determinant = LogProduct(splat(1), splat(0), 0)
    cdef Covariance cov
    cdef vec* turned = zero_vectors(work, p * n)
    cdef vec* solved = take_vectors(work, p * n)  # Y'
    cdef vec* spread = zero_vectors(work, n * n)  # M
    cdef vec* room = take_vectors(work, max(n, m))
    cdef vec* spread_slopes
    cdef vec* inverse_slopes
    if not open_covariance(work, study, batch, True, &cov):
        return
    invert(cov.matrix, n, room, &determinant)
    for a in range(p):
        for b in range(a + 1):
            for i in range(n):
                turned[a * n + i] += root[a * p + b] * batch.columns[b * n + i]
    multiply(turned, p, cov.matrix, n, n, solved)
    for i in range(n):
        for a in range(p):
            turned[i * p + a] = solved[a * n + i]
    multiply(turned, n, turned, n, p, spread)
    spread_slopes = times_slopes(work, study, batch, &cov, spread)
    inverse_slopes = times_slopes(work, study, batch, &cov, cov.matrix)
    if work.exhausted:
        return
    for i in range(n):
        spread[i * (n + 1)] *= splat(0.5)
    chain_to_parameters(study, batch, &cov, spread, room, sums.bends)
    for a in range(p, m):
        sums.score[a] += batch.weight * room[a]
    for j in range(m - p):
        multiply(solved, p, cov.slopes + j * n * n, n, n, turned)
        add_lower(turned, solved, p, n, batch.weight, room, changes + j * p * p, p)
        for b in range(j + 1):
            sums.squares[(p + j) * m + p + b] += batch.weight * trace_of_product(
                spread_slopes + j * n * n, inverse_slopes + b * n * n, n
            )
