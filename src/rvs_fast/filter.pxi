# One subject's Gaussian algebra by a Kalman filter, in time linear in the visits.
#
# The state is the random effects, then the AR process. Rows that are not measured are
# "hidden". Every row vector has a column for the residuals and one for each hidden row, so
# one pass conditions all hidden rows on the measured ones. docs/model.md has the derivation.

cdef struct Data:
    Py_ssize_t n_fixed
    Py_ssize_t n_random
    Py_ssize_t n_state  # one more than n_random where there is an AR term
    Py_ssize_t n_params
    Py_ssize_t first_noise  # the parameters: fixed, covariance triangle, AR pair, noise
    const int64_t* starts
    const double* lower
    const double* upper
    const double* fixed
    const double* latent  # loadings on the state
    const double* gap  # time since the subject's previous row
    const int32_t* noise_group  # NULL where there is one


cdef struct Filter:
    Py_ssize_t first_row
    Py_ssize_t n_rows
    Py_ssize_t n_hidden
    Py_ssize_t vectors  # in a row vector
    double loglike  # of the measured rows
    double* state_cov  # given all measured rows
    double* persistence  # of the AR process into each row
    double* ar_cov  # the AR row of the predicted state covariance, for each row
    double* gain
    double* precision  # of each innovation; zero marks a hidden row
    vec* innovation
    vec* table  # row 1 + k: hidden row k's latent mean, then its latent covariances
    Py_ssize_t* hidden_row
    double* hidden_mean
    double* hidden_noise


cdef inline Py_ssize_t noise_index(Data* data, Py_ssize_t row) noexcept nogil:
    return data.first_noise + (data.noise_group[row] if data.noise_group != NULL else 0)


cdef inline bint open_filter(
    Workspace* work, Data* data, const double* params, Py_ssize_t subject, Filter* out,
    Py_ssize_t n_state,
) noexcept nogil:
    cdef Py_ssize_t a, b, j, at = data.n_fixed, n_hidden = 0
    cdef Py_ssize_t first = data.starts[subject], n_rows = data.starts[subject + 1] - first
    for j in range(first, first + n_rows):
        n_hidden += data.lower[j] != data.upper[j]
    out.first_row, out.n_rows, out.n_hidden = first, n_rows, n_hidden
    out.vectors = vectors_for(n_hidden + 1)
    out.state_cov = take_zeros(work, n_state * n_state)
    out.persistence = take(work, n_rows)
    out.ar_cov = take(work, n_rows * n_state)
    out.gain = take(work, n_rows * n_state)
    out.precision = take(work, n_rows)
    out.innovation = <vec*>take(work, n_rows * out.vectors * LANES)
    out.table = <vec*>take(work, (n_hidden + 1) * out.vectors * LANES)
    out.hidden_row = <Py_ssize_t*>take(work, n_hidden)
    out.hidden_mean = take(work, n_hidden)
    out.hidden_noise = take(work, n_hidden)
    if work.exhausted:
        return False
    for a in range(data.n_random):
        for b in range(a + 1):
            out.state_cov[a * n_state + b] = out.state_cov[b * n_state + a] = params[at]
            at += 1
    if n_state > data.n_random:
        out.state_cov[n_state * n_state - 1] = params[at]
        (<vec*>out.persistence)[vectors_for(n_rows) - 1] = splat(0)
        memcpy(out.persistence, data.gap + first, n_rows * sizeof(double))
        for j in range(vectors_for(n_rows)):
            (<vec*>out.persistence)[j] = vexp(-params[at + 1] * (<vec*>out.persistence)[j])
        out.persistence[0] = 0
    return True


cdef inline void decay_last(
    double* matrix, Py_ssize_t size, double persistence, double level
) noexcept nogil:
    """Shrink the AR row and column of a symmetric matrix; the corner moves towards `level`."""
    cdef Py_ssize_t a, last = size - 1
    for a in range(last):
        matrix[a * size + last] = matrix[last * size + a] = persistence * matrix[last * size + a]
    matrix[size * size - 1] = level + persistence * persistence * (matrix[size * size - 1] - level)


cdef inline bint run_filter(
    Workspace* work, Data* data, const double* params, Py_ssize_t subject, Filter* out,
    Py_ssize_t n_state,
) noexcept nogil:
    if not open_filter(work, data, params, subject, out, n_state):
        return False
    cdef Py_ssize_t a, b, j, k, v, row, seen = 0, vectors = out.vectors, last = n_state - 1
    cdef bint has_ar = n_state > data.n_random
    cdef double mean, variance, noise, precision, weight, squares = 0, product = 1, log_product = 0
    cdef const double* loading
    cdef double* cov = out.state_cov
    cdef double* gain
    cdef vec* innovation
    cdef vec* state = <vec*>take_zeros(work, n_state * vectors * LANES)
    cdef vec* unit = <vec*>take_zeros(work, LANES)
    cdef vec value
    if work.exhausted:
        return False
    (<double*>unit)[0] = 1
    for j in range(out.n_rows):
        row = out.first_row + j
        loading, gain = data.latent + row * n_state, out.gain + j * n_state
        if has_ar:
            decay_last(cov, n_state, out.persistence[j], params[data.first_noise - 2])
            for a in range(n_state):
                out.ar_cov[j * n_state + a] = cov[last * n_state + a]
            for v in range(vectors):
                state[last * vectors + v] = state[last * vectors + v] * out.persistence[j]
        mean = dot(data.fixed + row * data.n_fixed, params, data.n_fixed)
        noise = params[noise_index(data, row)]
        for a in range(n_state):
            gain[a] = dot(cov + a * n_state, loading, n_state)
        variance = dot(gain, loading, n_state)
        if data.lower[row] != data.upper[row]:
            out.hidden_row[seen], out.hidden_mean[seen], out.hidden_noise[seen] = row, mean, noise
            out.precision[j] = 0
            seen += 1
            for v in range(vectors):
                value = splat(0)
                for a in range(n_state):
                    value = value + loading[a] * state[a * vectors + v]
                out.table[seen * vectors + v] = value
            (<double*>(out.table + seen * vectors))[seen] = variance
            for a in range(n_state):
                (<double*>(state + a * vectors))[seen] = gain[a]
            continue
        variance += noise
        # Less than this is the rounding left by an exactly determined row.
        if not variance > 1e-13:
            return False
        precision = out.precision[j] = 1 / variance
        product *= variance
        if not 1e-100 < product < 1e100:
            log_product += log(product)
            product = 1
        for a in range(n_state):
            for b in range(n_state):
                cov[a * n_state + b] -= gain[a] * gain[b] * precision
        for a in range(n_state):
            gain[a] *= precision
        innovation = out.innovation + j * vectors
        for v in range(vectors):
            value = unit[0] * (data.lower[row] - mean if v == 0 else 0)
            for a in range(n_state):
                value = value - loading[a] * state[a * vectors + v]
            for a in range(n_state):
                state[a * vectors + v] = state[a * vectors + v] + gain[a] * value
            innovation[v] = value
        squares += (<double*>innovation)[0] * (<double*>innovation)[0] * precision
        for k in range(1, seen + 1):
            weight = (<double*>innovation)[k] * precision
            for v in range(vectors_for(k + 1)):
                out.table[k * vectors + v] = out.table[k * vectors + v] - weight * innovation[v]
        if seen > 100 and interrupted(&work.watch):
            return False
    for k in range(seen):
        out.hidden_mean[k] += (<double*>(out.table + (k + 1) * vectors))[0]
    out.loglike = (out.n_rows - seen) * log(DENSITY_AT_ZERO) - 0.5 * (squares + log_product)
    if seen < out.n_rows:
        out.loglike -= 0.5 * log(product)
    return True


cdef inline double* latent_covariance(Filter* result) noexcept nogil:
    """Of the hidden rows, without noise: a lower triangle with stride vectors * LANES."""
    return <double*>(result.table + result.vectors) + 1


cdef inline bint run_smoother(
    Workspace* work, Data* data, const double* params, Filter* result, Box* box, double* score,
    Py_ssize_t n_state,
) noexcept nogil:
    """The score, from the box's derivatives, in one backward pass.

    With U the smoothed row vectors and M the box's derivatives, the derivative in the
    subject's covariance is (U M U' - inverse covariance of the measured rows) / 2.
    """
    cdef Py_ssize_t a, b, j, k, v, row, at, column = result.n_hidden, vectors = result.vectors
    cdef Py_ssize_t stride = vectors * LANES, last = n_state - 1, ar_at = data.first_noise - 2
    cdef bint has_ar = n_state > data.n_random
    cdef double diagonal, persistence, corner, mean_slope
    cdef const double* loading
    cdef const double* gain
    cdef vec value, ar_total = splat(0), decay_total = splat(0)
    cdef double* mixing = take_zeros(work, (result.n_hidden + 1) * stride)
    cdef vec* pulled = <vec*>take_zeros(work, n_state * stride)  # later rows' U on the state
    cdef vec* lagged = <vec*>take_zeros(work, stride)  # its AR row, weighted by time apart
    cdef vec* smoothed = <vec*>take(work, stride)
    cdef vec* mixed = <vec*>take(work, stride)
    cdef double* information = take_zeros(work, n_state * n_state)
    cdef double* pushed = take(work, n_state)
    if work.exhausted:
        return False
    mixing[0] = 1
    for j in range(box.size):
        at = box.source[j] + 1
        mixing[at] = mixing[at * stride] = -box.sign[j] * box.top_slope[j]
        for k in range(box.size):
            mixing[at * stride + box.source[k] + 1] = (
                2 * box.sign[j] * box.sign[k] * box.cov_slope[j * box.size + k]
            )
    memset(score, 0, data.n_params * sizeof(double))
    for j in range(result.n_rows - 1, -1, -1):
        row = result.first_row + j
        loading, gain = data.latent + row * n_state, result.gain + j * n_state
        diagonal = 0
        if result.precision[j] == 0:
            for v in range(vectors):
                smoothed[v] = splat(0)
                mixed[v] = (<vec*>mixing)[column * vectors + v]
            (<double*>smoothed)[column] = 1
            column -= 1
        else:
            for v in range(vectors):
                value = result.innovation[j * vectors + v] * result.precision[j]
                for a in range(n_state):
                    value = value - gain[a] * pulled[a * vectors + v]
                smoothed[v] = value
            mix(<double*>smoothed, <vec*>mixing, result.n_hidden + 1, vectors, mixed)
            for a in range(n_state):
                pushed[a] = dot(information + a * n_state, gain, n_state)
            diagonal = result.precision[j] + dot(gain, pushed, n_state)
            for a in range(n_state):
                for b in range(n_state):
                    information[a * n_state + b] += (
                        loading[a] * (diagonal * loading[b] - pushed[b]) - pushed[a] * loading[b]
                    )
            if vectors * LANES > 100 and interrupted(&work.watch):
                return False
        mean_slope = (<double*>mixed)[0]
        for k in range(data.n_fixed):
            score[k] += mean_slope * data.fixed[row * data.n_fixed + k]
        score[noise_index(data, row)] += 0.5 * (vector_dot(smoothed, mixed, vectors) - diagonal)
        if has_ar:
            for v in range(vectors):
                ar_total = ar_total + mixed[v] * (0.5 * smoothed[v] + pulled[last * vectors + v])
                decay_total = decay_total + mixed[v] * lagged[v]
        for a in range(n_state):
            for v in range(vectors):
                pulled[a * vectors + v] = pulled[a * vectors + v] + loading[a] * smoothed[v]
        if has_ar:
            persistence, corner = result.persistence[j], information[n_state * n_state - 1]
            score[ar_at] -= 0.5 * corner * (1 - persistence * persistence)
            score[ar_at + 1] += data.gap[row] * (
                dot(information + last * n_state, result.ar_cov + j * n_state, n_state)
                - corner * params[ar_at]
            )
            decay_last(information, n_state, persistence, 0)
            for v in range(vectors):
                lagged[v] = persistence * (lagged[v] + data.gap[row] * pulled[last * vectors + v])
                pulled[last * vectors + v] = persistence * pulled[last * vectors + v]
    if has_ar:
        score[ar_at] += lane_sum(ar_total)
        score[ar_at + 1] -= params[ar_at] * lane_sum(decay_total)
    at = data.n_fixed
    for a in range(data.n_random):
        mix(<double*>(pulled + a * vectors), <vec*>mixing, result.n_hidden + 1, vectors, mixed)
        for b in range(a + 1):
            score[at] = vector_dot(mixed, pulled + b * vectors, vectors) - information[a * n_state + b]
            at += 1
        score[at - 1] *= 0.5
    return True


cdef inline void mix(
    const double* row, const vec* matrix, Py_ssize_t count, Py_ssize_t vectors, vec* out
) noexcept nogil:
    cdef Py_ssize_t k, v
    for v in range(vectors):
        out[v] = row[0] * matrix[v]
    for k in range(1, count):
        for v in range(vectors):
            out[v] = out[v] + row[k] * matrix[k * vectors + v]


# Constant state sizes let the compiler unroll the usual models' inner loops.
cdef bint filter_subject(
    Workspace* work, Data* data, const double* params, Py_ssize_t subject, Filter* out
) noexcept nogil:
    if data.n_state == 1:
        return run_filter(work, data, params, subject, out, 1)
    if data.n_state == 2:
        return run_filter(work, data, params, subject, out, 2)
    return run_filter(work, data, params, subject, out, data.n_state)


cdef bint score_subject(
    Workspace* work, Data* data, const double* params, Filter* result, Box* box, double* score
) noexcept nogil:
    if data.n_state == 1:
        return run_smoother(work, data, params, result, box, score, 1)
    if data.n_state == 2:
        return run_smoother(work, data, params, result, box, score, 2)
    return run_smoother(work, data, params, result, box, score, data.n_state)
