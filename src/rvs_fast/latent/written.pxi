# The curvature of rows whose log-likelihood is written out, and so is itself the curve's mean.
#
# Their first derivatives are exact. Differences of those, in one batch, give the second.

cdef bint find_bend(Workspace* work, Subject* subject, Py_ssize_t* node) noexcept nogil:
    """Minus those rows' Hessian in the predictors, at a node of the latest batch. That batch is
    replaced, so `node` is set to the same point in the new one."""
    cdef Curve* curve = subject.curve
    cdef Py_ssize_t a, b, j, count, w, first = 0, n = curve.design.n_predictors
    cdef bint solved = True
    cdef double part
    if subject.bend == NULL:
        return True
    for a in range(subject.q):
        subject.spare[a] = node_value(subject.u + a * curve.course.machine.vectors, 1, node[0])
    memset(subject.bend, 0, n * n * sizeof(double))
    while solved and first < n:
        count, curve.first_nudged = min(n - first, BLOCK - 1), first
        w = vectors_for(count + 1)
        for a in range(subject.q):
            fill(subject.u + a * w, w, subject.spare[a])
        solved = find_joint(work, subject, w)
        for j in range(curve.count if solved else 0):
            for a in range(count if is_written(subject.rows + j) else 0):
                for b in range(n):
                    part = (mean_slope(curve, j, b, 0) - mean_slope(curve, j, b, a + 1)) / (2 * NUDGE)
                    subject.bend[(first + a) * n + b] += part if isfinite(part) else 0
                    subject.bend[b * n + first + a] += part if isfinite(part) else 0
        first += count
    curve.first_nudged, node[0] = -1, 0
    return solved


cdef inline double bend_between(Subject* subject, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
    """Of two effects, where the random ones follow the fixed ones."""
    cdef Design* design = subject.model.design
    cdef Py_ssize_t p = design.n_fixed
    cdef const double* fixed = design.fixed + subject.curve.first * p
    cdef const double* random = design.random + subject.curve.first * subject.q
    return (
        subject.bend[design.owners[a] * design.n_predictors + design.owners[b]]
        * (fixed[a] if a < p else random[a - p]) * (fixed[b] if b < p else random[b - p])
    )


cdef void add_bend(Subject* subject, double* precision) noexcept nogil:
    """Adds to the random effects' precision. A written likelihood need not be concave, so the
    diagonal is then raised until no direction bends upwards."""
    cdef Py_ssize_t a, b, _attempt, q = subject.q, p = subject.model.design.n_fixed
    cdef double shift = 0
    cdef bint is_definite
    for a in range(q):
        for b in range(q):
            precision[a * q + b] += bend_between(subject, p + a, p + b)
            shift = max(shift, 1e-6 * fabs(precision[a * q + b]))
    for _attempt in range(30 if shift else 0):
        memcpy(subject.spare, precision, q * q * sizeof(double))
        cholesky(subject.spare, q)
        is_definite = True
        for a in range(q):
            is_definite &= subject.spare[a * (q + 1)] > 0
        if is_definite:
            return
        for a in range(q):
            precision[a * (q + 1)] += shift
        shift *= 2
