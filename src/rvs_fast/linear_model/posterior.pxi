# What the data say about one subject's hidden rows. Output is two numbers a row, and
# rows that cannot be computed are left as they were.

cdef void describe_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, bint draw, double* out
) noexcept nogil:
    cdef Gaussian gaussian
    cdef Integral integral
    cdef Conditioned* found = &gaussian.found
    cdef Py_ssize_t j, row
    cdef int plan = 0
    cdef double error
    if not open_subject(work, model, params, subject, not draw, &gaussian, &integral):
        return
    for j in range(found.n_rows):
        row = found.first_row + j
        if model.data.lower[row] == model.data.upper[row]:
            out[2 * row] = found.residual[j]
    if draw:
        draw_hidden(work, &found.law, &integral, out)
        return
    if not integral.exact:
        plan = revise_plan(
            work, &integral, 0, 1e-7, 1e-4 * max(integral.box.size / 8.0, 1), LATTICE_LEVELS, &error
        )
        if not isfinite(error):
            return
    if isfinite(run_revised(work, &integral, plan, True)):
        hidden_moments(work, &found.law, &integral.box, out)


cdef void hidden_moments(Workspace* work, Law* law, Box* box, double* out) noexcept nogil:
    """With g and H the log-probability's derivatives in the mean: S g and S + S H S."""
    cdef Py_ssize_t i, j, source, size = box.size, stride = law.stride
    cdef double shift, variance
    cdef const double* latent = law.cov
    cdef double* link = take(work, size)
    if work.exhausted:
        return
    for i in range(law.count):
        for j in range(size):
            source = box.source[j]
            link[j] = box.sign[j] * (
                latent[max(i, source) * stride + min(i, source)]
                + (law.noise[i] if source == i else 0)
            )
        shift = -dot(link, box.top_slope, size)
        variance = latent[i * stride + i] + law.noise[i] - shift * shift
        for j in range(size):
            variance += 2 * link[j] * dot(box.cov_slope + j * size, link, size)
        out[2 * law.rows[i]] = law.mean[i] + shift
        out[2 * law.rows[i] + 1] = max(variance, 0)


cdef void draw_hidden(Workspace* work, Law* law, Integral* integral, double* out) noexcept nogil:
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
            out[2 * law.rows[box.source[j]]] = (
                law.mean[box.source[j]] + box.sign[j] * draw[j]
            )
