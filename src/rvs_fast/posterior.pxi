# What the data say about one subject's hidden rows. Output is two numbers a row, and
# rows that cannot be computed are left as they were.

cdef void describe_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, bint draw, double* out
) noexcept nogil:
    cdef Filter result
    cdef Integral integral
    cdef Py_ssize_t j
    cdef int plan = 0
    cdef double error
    if not open_subject(work, model, params, subject, not draw, &result, &integral):
        return
    for j in range(result.n_rows):
        if result.precision[j] > 0:
            out[2 * (result.first_row + j)] = (
                lane(result.innovation[j * result.vectors], 0) * sqrt(result.precision[j])
            )
    if draw:
        draw_hidden(work, &result, &integral, out)
        return
    if not integral.exact:
        plan = revise_plan(work, &integral, 0, 1e-7, 1e-4, &error)
        if not isfinite(error):
            return
    if isfinite(run_revised(work, &integral, plan, True)):
        hidden_moments(work, &result, &integral.box, out)


cdef void hidden_moments(Workspace* work, Filter* result, Box* box, double* out) noexcept nogil:
    """With g and H the log-probability's derivatives in the mean: S g and S + S H S."""
    cdef Py_ssize_t i, j, source, size = box.size, stride = result.vectors * LANES
    cdef double shift, variance
    cdef const double* latent = latent_covariance(result)
    cdef double* link = take(work, size)
    if work.exhausted:
        return
    for i in range(result.n_hidden):
        for j in range(size):
            source = box.source[j]
            link[j] = box.sign[j] * (
                latent[max(i, source) * stride + min(i, source)]
                + (result.hidden_noise[i] if source == i else 0)
            )
        shift = -dot(link, box.top_slope, size)
        variance = latent[i * stride + i] + result.hidden_noise[i] - shift * shift
        for j in range(size):
            variance += 2 * link[j] * dot(box.cov_slope + j * size, link, size)
        out[2 * result.hidden_row[i]] = result.hidden_mean[i] + shift
        out[2 * result.hidden_row[i] + 1] = max(variance, 0)


cdef void draw_hidden(Workspace* work, Filter* result, Integral* integral, double* out) noexcept nogil:
    """Importance resampling; the tilt keeps the weights nearly equal."""
    cdef Box* box = &integral.box
    cdef Py_ssize_t j
    cdef double* draw = take_zeros(work, box.size)
    cdef LatticeRequest request = LatticeRequest(
        FIRST_LEVEL, affordable_level(box.size, 1e9), 0.05, integral.seed, False, draw
    )
    if work.exhausted or box.size == 0:
        return
    if not prepare_recursion(work, box, integral.order, True, &integral.steps):
        return
    if isfinite(lattice_logprob(work, box, &integral.steps, &request).logprob):
        for j in range(box.size):
            out[2 * result.hidden_row[box.source[j]]] = (
                result.hidden_mean[box.source[j]] + box.sign[j] * draw[j]
            )
