# Probabilities of boxes under any multivariate normal distribution.

cdef enum:
    # Status codes, also listed in api.pxd and rvs_fast/kernels/mvn.py.
    OK = 0
    TOLERANCE_UNMET = 1
    NOT_A_NUMBER = 2
    REVERSED_LIMITS = 3
    BAD_VARIANCE = 4
    ASYMMETRIC = 5
    INDEFINITE = 6
    TOO_LARGE = 7
    NO_MEMORY = 8
    NUMERICAL_FAILURE = 9


cdef struct BoxSettings:
    double tolerance
    int level  # if positive, a fixed rule in the given variable order
    uint64_t seed


cdef int check_box(
    Workspace* work, Py_ssize_t size, const double* lower, const double* upper, const double* cov
) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double* scale = take(work, size)
    cdef double* correlation = take(work, size * size)
    if work.exhausted:
        return NO_MEMORY
    for j in range(size):
        if isnan(lower[j]) or isnan(upper[j]):
            return NOT_A_NUMBER
        if lower[j] > upper[j]:
            return REVERSED_LIMITS
        for k in range(size):
            if not isfinite(cov[j * size + k]):
                return NOT_A_NUMBER
        if cov[j * size + j] <= 0:
            return BAD_VARIANCE
        scale[j] = 1 / sqrt(cov[j * size + j])
    for j in range(size):
        for k in range(j):
            correlation[j * size + k] = cov[j * size + k] * scale[j] * scale[k]
            if fabs(cov[k * size + j] * scale[j] * scale[k] - correlation[j * size + k]) > 1e-7:
                return ASYMMETRIC
        correlation[j * size + j] = 1 + 1e-11 * size  # forgives rounding in a singular matrix
    cholesky(correlation, size)
    for j in range(size):
        if not correlation[j * size + j] > 0:
            return INDEFINITE
    return OK


cdef bint is_diagonal(Box* box) noexcept nogil:
    cdef Py_ssize_t j, k
    for j in range(box.size):
        for k in range(j):
            if box.cov[j * box.size + k] != 0:
                return False
    return True


cdef void scatter_slopes(Box* box, Py_ssize_t size, double* slopes) noexcept nogil:
    """Rows of `slopes`: lower limits, upper limits, then the covariance."""
    cdef Py_ssize_t j, k, source, top_row
    cdef double far_end
    for j in range(box.size):
        source, top_row = box.source[j], box.sign[j] > 0
        far_end = box.width_slope[j] if box.width[j] < INFINITY else 0
        slopes[top_row * size + source] = box.sign[j] * (box.top_slope[j] + far_end)
        slopes[(1 - top_row) * size + source] = -box.sign[j] * far_end
        for k in range(box.size):
            slopes[(2 + source) * size + box.source[k]] = (
                box.sign[j] * box.sign[k] * box.cov_slope[j * box.size + k]
            )


cdef int one_box(
    Workspace* work, Py_ssize_t size, const double* lower, const double* upper,
    const double* mean, const double* cov, BoxSettings settings, double* answer, double* slopes,
) noexcept nogil:
    """`answer` receives the log-probability and its error."""
    cdef Py_ssize_t j
    cdef Recursion steps
    cdef Estimate estimate
    cdef LatticeRequest request
    answer[0] = answer[1] = NAN
    if size > LATTICE_DIMENSIONS:
        return TOO_LARGE
    reset_workspace(work)
    cdef int status = check_box(work, size, lower, upper, cov)
    cdef Box box = open_box(work, size)
    cdef short* order = <short*>take(work, size)
    if status != OK or work.exhausted:
        return NO_MEMORY if work.exhausted else status
    for j in range(size):
        if mean != NULL and not isfinite(mean[j]):
            return NOT_A_NUMBER
    for j in range(size):
        if lower[j] == upper[j]:
            answer[0], answer[1] = -INFINITY, 0
            return OK
        add_variable(&box, j, lower[j], upper[j], mean[j] if mean != NULL else 0)
        order[j] = j
    gather_covariance(&box, cov, size)
    if is_diagonal(&box):
        answer[0] = independent_logprob(&box)
        answer[1] = 1e-10 * box.two_sided + 1e-13 * box.size + 1e-15 * fabs(answer[0])
    else:
        # The parts of a smaller rule say too little about its error.
        request = LatticeRequest(
            settings.level or 9, settings.level or affordable_level(box.size, 5e11),
            settings.tolerance, settings.seed, slopes != NULL, NULL,
        )
        if not prepare_recursion(work, &box, order, settings.level == 0, &steps):
            return NO_MEMORY
        estimate = lattice_logprob(work, &box, &steps, &request)
        answer[0], answer[1] = estimate.logprob, estimate.error
    if isnan(answer[0]):
        return NO_MEMORY if work.exhausted else NUMERICAL_FAILURE
    if slopes != NULL:
        scatter_slopes(&box, size, slopes)
    return OK if answer[1] <= settings.tolerance or settings.level else TOLERANCE_UNMET


cdef int standalone_box(
    Py_ssize_t size, const double* lower, const double* upper, const double* cov,
    double tolerance, uint64_t seed, double* answer,
) noexcept nogil:
    cdef Workspace work = open_workspace(NULL)
    cdef int status = one_box(
        &work, size, lower, upper, NULL, cov, BoxSettings(tolerance, 0, seed), answer, NULL
    )
    close_workspace(&work)
    return status


def box_function_address():
    return <size_t>&standalone_box


def box_logprobs(
    const double[:, :, ::1] vectors, const double[:, :, ::1] covs, const int64_t[::1] which_cov,
    const uint64_t[::1] seeds, double tolerance, int level, double[:, ::1] answers,
    double[:, :, ::1] slopes, const int64_t[::1] edges, Py_ssize_t first_chunk,
    Py_ssize_t last_chunk, int[::1] stop,
):
    """`vectors` holds lower limits, upper limits and means; an answer ends with its status."""
    cdef Py_ssize_t i
    cdef Workspace work = open_workspace(&stop[0])
    with nogil:
        for i in range(edges[first_chunk], edges[last_chunk]):
            if interrupted(&work.watch):
                break
            answers[i, 2] = one_box(
                &work, vectors.shape[2], &vectors[0, i, 0], &vectors[1, i, 0], &vectors[2, i, 0],
                &covs[which_cov[i], 0, 0], BoxSettings(tolerance, level, seeds[i]),
                &answers[i, 0], &slopes[i, 0, 0] if slopes.shape[0] else NULL,
            )
    finish(&work)
