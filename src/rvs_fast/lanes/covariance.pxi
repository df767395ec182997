# A batch's covariance V, its derivatives dV, and the products with them that others need.

cdef struct Covariance:
    vec* matrix
    vec* slopes  # a matrix for each covariance parameter


cdef inline vec where_equal(vec a, vec b, vec value) noexcept nogil:
    return choose(less(vabs(a - b), splat(0.5)), value, splat(0))


cdef inline Py_ssize_t pair_of(
    Study* study, Batch* batch, Py_ssize_t k, Py_ssize_t i, Py_ssize_t j
) noexcept nogil:
    """Where lane k's rows i and j are among the table's pairs; -1 for padding."""
    i, j = batch.source[k * batch.size + i], batch.source[k * batch.size + j]
    if i < 0 or j < 0:
        return -1
    return study.pair_starts[batch.subjects[k]] + max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


cdef void add_effects(Study* study, Batch* batch, Covariance* out) noexcept nogil:
    cdef Py_ssize_t entry, a, b, i, j, n = batch.size
    cdef const vec* first
    cdef const vec* second
    cdef vec slope
    cdef double value
    for entry in range(study.n_entries):
        a, b = study.entries[2 * entry], study.entries[2 * entry + 1]
        first, second = batch.loadings + a * n, batch.loadings + b * n
        value = study.params[study.n_fixed + entry]
        for i in range(n):
            for j in range(i + 1):
                slope = first[i] * second[j]
                if a != b:
                    slope += second[i] * first[j]
                if study.inner[a]:
                    slope = where_equal(batch.member[i], batch.member[j], slope)
                out.slopes[(entry * n + i) * n + j] = slope
                out.slopes[(entry * n + j) * n + i] = slope
                out.matrix[i * n + j] += value * slope


cdef void add_markov(Study* study, Batch* batch, vec* matrix, vec* slopes) noexcept nogil:
    cdef Py_ssize_t i, j, n = batch.size
    cdef double variance = study.params[study.n_fixed + study.n_entries]
    cdef double decay = study.params[study.n_fixed + study.n_entries + 1]
    cdef vec lag, shared
    for i in range(n):
        for j in range(i + 1):
            lag, shared = vabs(batch.time[i] - batch.time[j]), batch.real[i] * batch.real[j]
            if j < i:
                shared = where_equal(batch.member[i], batch.member[j], shared * vexp(-decay * lag))
            slopes[i * n + j] = shared
            slopes[j * n + i] = shared
            shared = variance * shared
            matrix[i * n + j] += shared
            slopes[(n + i) * n + j] = -lag * shared
            slopes[(n + j) * n + i] = -lag * shared


cdef void add_table(
    Study* study, Batch* batch, vec* matrix, vec* slopes, Py_ssize_t slots
) noexcept nogil:
    cdef Py_ssize_t i, j, k, pair, slot, at, n = batch.size
    memset(slopes, 0, (slots > 0) * study.n_process * n * n * sizeof(vec))
    for k in range(batch.count):
        for i in range(n):
            for j in range(i + 1):
                pair = pair_of(study, batch, k, i, j)
                if pair < 0:
                    continue
                pair = study.pair_index[pair]
                (<double*>(matrix + i * n + j))[k] += study.values[pair]
                for slot in range(pair * slots, (pair + 1) * slots):
                    at = study.places[slot] * n
                    (<double*>(slopes + (at + i) * n + j))[k] += study.slopes[slot]
                    set_lane(slopes + (at + j) * n + i, k, lane(slopes[(at + i) * n + j], k))


cdef bint open_covariance(
    Workspace* work, Study* study, Batch* batch, bint with_slopes, Covariance* out
) noexcept nogil:
    """Fills the matrix's lower triangle alone."""
    cdef Py_ssize_t i, group, n = batch.size, first_noise = study.n_entries + study.n_process
    cdef vec own
    cdef vec* slopes
    out.matrix = zero_vectors(work, n * n)
    out.slopes = take_vectors(work, (study.n_params - study.n_fixed) * n * n)
    if work.exhausted:
        return False
    add_effects(study, batch, out)
    slopes = out.slopes + study.n_entries * n * n
    if has_markov(study):
        add_markov(study, batch, out.matrix, slopes)
    elif study.pair_starts != NULL:
        add_table(study, batch, out.matrix, slopes, study.slots * with_slopes)
    slopes = out.slopes + first_noise * n * n
    memset(slopes, 0, with_slopes * study.n_noise * n * n * sizeof(vec))
    for i in range(n):
        out.matrix[i * (n + 1)] += 1.0 - batch.real[i]
        for group in range(study.n_noise):
            own = where_equal(batch.group[i], splat(group), batch.real[i])
            slopes[group * n * n + i * (n + 1)] = own
            out.matrix[i * (n + 1)] += study.params[study.n_fixed + first_noise + group] * own
    return True


cdef vec* times_slopes(
    Workspace* work, Study* study, Batch* batch, Covariance* cov, const vec* left
) noexcept nogil:
    """left dV for each parameter. An effect's dV has rank two, and the noise's is diagonal."""
    cdef Py_ssize_t k, a, b, i, j, n = batch.size, count = study.n_params - study.n_fixed
    cdef vec* products = take_vectors(work, count * n * n)
    cdef vec* pulled = take_vectors(work, study.n_random * n)
    cdef vec* loadings = batch.loadings
    cdef vec* out
    cdef vec first, second
    if work.exhausted:
        return NULL
    multiply(loadings, study.n_random, left, n, n, pulled)
    for k in range(count):
        out = products + k * n * n
        if k < study.n_entries and not study.inner[study.entries[2 * k]]:
            a, b = study.entries[2 * k] * n, study.entries[2 * k + 1] * n
            for i in range(n):
                first, second = pulled[a + i], pulled[b + i] if a != b else splat(0)
                for j in range(n):
                    out[i * n + j] = first * loadings[b + j] + second * loadings[a + j]
        elif k < count - study.n_noise:
            multiply(left, n, cov.slopes + k * n * n, n, n, out)
        else:
            for j in range(n):
                first = cov.slopes[(k * n + j) * n + j]
                for i in range(n):
                    out[i * n + j] = left[i * n + j] * first
    return products


cdef void chain_to_parameters(
    Study* study, Batch* batch, Covariance* cov, const vec* by_pair, vec* score, vec* bends
) noexcept nogil:
    """From a function's slopes in V's lower triangle, to its score and to the part of its Hessian
    that comes from V's second derivatives. A table's part is left to the caller."""
    cdef Py_ssize_t i, j, k, pair, n = batch.size, m = study.n_params, p = study.n_fixed
    cdef Py_ssize_t decay = p + study.n_entries + 1
    cdef const vec* slopes = cov.slopes + study.n_entries * n * n
    cdef vec total, lagged, mixed = splat(0), squared = splat(0)
    for k in range(m - p):
        total = splat(0)
        for i in range(n):
            total += inner(by_pair + i * n, cov.slopes + (k * n + i) * n, i + 1)
        score[p + k] = total
    if has_markov(study):
        for i in range(n):
            for j in range(i):
                lagged = by_pair[i * n + j] * vabs(batch.time[i] - batch.time[j])
                mixed -= lagged * slopes[i * n + j]
                squared -= lagged * slopes[(n + i) * n + j]
        bends[decay * m + decay - 1] += batch.weight * mixed
        bends[decay * m + decay] += batch.weight * squared
    for k in range(batch.count if study.pair_slopes != NULL else 0):
        for i in range(n):
            for j in range(i + 1):
                pair = pair_of(study, batch, k, i, j)
                if pair >= 0:
                    study.pair_slopes[pair] = lane(batch.weight, k) * lane(by_pair[i * n + j], k)
