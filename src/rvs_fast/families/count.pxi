# Counts with the log link, whose variance is mean + dispersion * mean^2: negative binomial, and
# Poisson at a dispersion of zero. A censored count lies between its limits, both included.

cdef enum:
    DIRECT_TERMS = 16  # before the Euler-Maclaurin formula takes over
    MOST_TERMS = 1000000
    SUMMED_COUNTS = 100  # beyond which a tail comes from a continued fraction


cdef inline vec log_remainder(vec u, vec logarithm) noexcept nogil:
    """(u - log(1 + u)) / u^2"""
    cdef vec series = 0.5 - u * (1.0 / 3 - u * (0.25 - u * (0.2 - u * (1.0 / 6))))
    return choose(less(u, splat(3e-3)), series, (1.0 - logarithm / u) / u)


cdef void add_summation_end(double x, double dispersion, double sign, double* sums) noexcept nogil:
    cdef double u = x * dispersion, logarithm = log1p(u), inverse = 1 / (1 + u)
    cdef double rest = lane(log_remainder(splat(u), splat(logarithm)), 0), rate = dispersion * inverse
    sums[0] += (
        sign * (x * (logarithm - u * rest) - logarithm / 2 + rate / 12 - rate * rate * rate / 360)
    )
    sums[1] += sign * (x * x * rest - x * inverse / 2 + inverse * inverse * (1 - rate * rate / 10) / 12)


cdef void count_constants(double y, double dispersion, bint with_slope, double* sums) noexcept nogil:
    """The sum of log(1 + i * dispersion) over i < y, less log(y!); and its derivative."""
    cdef int i
    cdef double product = 1
    sums[0], sums[1] = -lgamma(y + 1), 0
    if with_slope:
        for i in range(1, <int>min(y, DIRECT_TERMS)):
            product *= 1 + i * dispersion
            sums[1] += i / (1 + i * dispersion)
        sums[0] += log(product)
        if y > DIRECT_TERMS:
            add_summation_end(y, dispersion, 1, sums)
            add_summation_end(DIRECT_TERMS, dispersion, -1, sums)


cdef void prepare_count(Row* row) noexcept nogil:
    cdef double sums[2]
    if row.lower == row.upper:
        count_constants(row.lower, row.own[0], row.places[0] >= 0, sums)
        row.constant, row.constant_slope = sums[0], sums[1]


cdef inline void dispersed_density(
    double y, double dispersion, vec log_mean, Density* out
) noexcept nogil:
    """Without the constants. Where the mean would overflow, the value goes on in a straight line."""
    cdef vec capped = vmin(log_mean, splat(200))
    cdef vec mean = vexp(capped), u = dispersion * mean
    cdef vec logarithm = vlog1p(u), rest = log_remainder(u, logarithm), inverse = splat(1) / (1.0 + u)
    cdef vec shrunk = choose(less(u, splat(1)), 1.0 - u * rest, logarithm / u)
    out.slope = (y - mean) * inverse
    out.value = y * (capped - logarithm) - mean * shrunk + out.slope * (log_mean - capped)
    out.weight = mean * (1 + dispersion * y) * inverse * inverse
    out.score[0] = mean * (mean * (inverse - rest) - y * inverse)


cdef void sum_counts(
    double low, double high, double dispersion, double log_mean, double* out
) noexcept nogil:
    """The log-probability and its two derivatives, summed outwards from the largest term."""
    cdef double mean = exp(min(log_mean, 200)), inverse = 1 / (1 + dispersion * mean)
    cdef double start = min(max(floor(mean * (1 - dispersion)), low), high)
    cdef double y, term, score, total = 1, shift = 0, scores = 0
    cdef double constants[2]
    cdef int sign, _term
    cdef Density first
    for sign in range(-1, 2, 2):
        y, term, score = start, 1, 0
        for _term in range(MOST_TERMS):
            if not (low <= y + sign <= high and term > 1e-17 * total):
                break
            y += min(sign, 0)  # the step is between y and y + 1
            term *= pow(mean * inverse * (1 + dispersion * y) / (y + 1), sign)
            score += sign * (y / (1 + dispersion * y) - mean * inverse)
            y += max(sign, 0)
            total, shift, scores = total + term, shift + term * (y - start), scores + term * score
        else:
            total = NAN
    count_constants(start, dispersion, True, constants)
    dispersed_density(start, dispersion, splat(log_mean), &first)
    out[0] = lane(first.value, 0) + constants[0] + log(total)
    out[1] = lane(first.slope, 0) + inverse * shift / total
    out[2] = lane(first.score[0], 0) + constants[1] + scores / total


cdef double beta_fraction(double a, double b, double x) noexcept nogil:
    """The incomplete beta function over x^a (1 - x)^b / (a B(a, b)), by its convergents."""
    cdef double term, value, last = 0, top = 1, bottom = 1, older_top = 0, older_bottom = 1
    cdef int n, m
    for n in range(1, MOST_TERMS):
        m = n // 2
        term = (-(a + m) * (a + b + m) if n & 1 else m * (b - m)) * x / ((a + n - 1) * (a + n))
        top, older_top = top + term * older_top, top
        bottom, older_bottom = bottom + term * older_bottom, bottom
        if n & 1:
            value = top / bottom
            if not fabs(value - last) > 1e-13 * fabs(value):
                return value
            top, older_top, older_bottom, bottom = value, older_top / bottom, older_bottom / bottom, 1
            last = value
    return NAN


cdef double tail_ratio(double y, double dispersion, double mean, bint above) noexcept nogil:
    """P(Y > y) or P(Y <= y), over P(Y = y)."""
    cdef double size = 1 / dispersion, share = dispersion * mean / (1 + dispersion * mean)
    if above:
        return (y + size) * share / (y + 1) * beta_fraction(y + 1, size, share)
    return (y + size) * share / size * beta_fraction(size, y + 1, 1 / (1 + dispersion * mean))


cdef void count_tail(
    double y, double dispersion, double log_mean, bint above, double* out
) noexcept nogil:
    """The logarithm of P(Y > y) or P(Y <= y), and its two derivatives."""
    cdef double mean = exp(min(log_mean, 200)), own = max(dispersion, 1e-7 / (1 + mean))
    cdef bint is_smaller_above = (y + 2) * (1 + own * mean) > (y + 3 + 1 / own) * own * mean
    cdef double ratio = tail_ratio(y, own, mean, is_smaller_above), odds
    cdef double high = own + 1e-4 * (own + 1 / (1 + mean)), low = max(2 * own - high, own / 2)
    cdef double constants[2]
    cdef Density last
    count_constants(y, dispersion, True, constants)
    dispersed_density(y, dispersion, splat(log_mean), &last)
    out[0] = min(lane(last.value, 0) + constants[0] + log(ratio), -1e-300)
    out[1] = (2 * is_smaller_above - 1) * (1 + own * y) * mean / (1 + own * mean) / ratio
    out[2] = lane(last.score[0], 0) + constants[1] + log(
        tail_ratio(y, high, mean, is_smaller_above) / tail_ratio(y, low, mean, is_smaller_above)
    ) / (high - low)
    if above != is_smaller_above:
        odds = 1 / (exp(-out[0]) - 1)
        out[0], out[1], out[2] = -log1p(odds), -odds * out[1], -odds * out[2]


cdef void wide_count(Row* row, double log_mean, double* out) noexcept nogil:
    """One tail, or the difference of two."""
    cdef bint above = row.upper == INFINITY or (row.lower > 0 and log_mean < log(row.lower))
    cdef double share
    cdef double far[3]
    count_tail(row.lower - 1 if above else row.upper, row.own[0], log_mean, above, out)
    if row.lower > 0 and row.upper < INFINITY:
        count_tail(row.upper if above else row.lower - 1, row.own[0], log_mean, above, far)
        share = exp(far[0] - out[0])
        out[0] += log1p(-share)
        out[1] = (out[1] - share * far[1]) / (1 - share)
        out[2] = (out[2] - share * far[2]) / (1 - share)


cdef void censored_count(Row* row, double log_mean, double* out) noexcept nogil:
    cdef double odds
    if (row.lower if row.upper == INFINITY else row.upper - max(row.lower, 0)) > SUMMED_COUNTS:
        wide_count(row, log_mean, out)
        return
    if row.upper < INFINITY or log_mean < log(row.lower):
        sum_counts(max(row.lower, 0), row.upper, row.own[0], log_mean, out)
        return
    sum_counts(0, row.lower - 1, row.own[0], log_mean, out)
    odds = 1 / (exp(-out[0]) - 1)
    out[0], out[1], out[2] = -log1p(odds), -odds * out[1], -odds * out[2]


cdef void count_density(Row* row, const vec* means, Py_ssize_t count, Density* out) noexcept nogil:
    cdef Py_ssize_t v, k
    cdef double found[3]
    cdef double beside[3]
    for v in range(count):
        if row.lower < row.upper:
            for k in range(LANES):
                censored_count(row, lane(means[v], k), found)
                (<double*>&out[v].value)[k], (<double*>&out[v].slope)[k] = found[0], found[1]
                (<double*>out[v].score)[k] = found[2]
                if count * LANES < BLOCK:  # only the search for the mode reads the weight
                    censored_count(row, lane(means[v], k) + 1e-4, beside)
                    (<double*>&out[v].weight)[k] = max(1e4 * (found[1] - beside[1]), 0)
        elif row.places[0] >= 0:
            dispersed_density(row.lower, row.own[0], means[v], out + v)
            out[v].value = out[v].value + row.constant
            out[v].score[0] = out[v].score[0] + row.constant_slope
        else:
            out[v].weight = vexp(means[v])
            out[v].value = row.lower * means[v] - out[v].weight + row.constant
            out[v].slope = row.lower - out[v].weight
