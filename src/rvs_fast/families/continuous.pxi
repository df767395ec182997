# Normal or Student errors, measured or censored. A row's own parameters are a, b and the degrees of
# freedom, and its squared scale is a + b * mean^2.

cdef inline bint is_written(Row* row) noexcept nogil:
    """Such a row has no errors, and its log-density comes in place of its mean."""
    return row.places[0] < 0 and row.places[1] < 0


cdef void prepare_continuous(Row* row) noexcept nogil:
    row.precision, row.constant = 1 / sqrt(row.own[0]), -0.5 * log(row.own[0])
    row.has_roots = row.link == PROBIT and row.lower == row.upper


cdef void continuous_density(Row* row, const vec* means, Py_ssize_t count, Density* out) noexcept nogil:
    cdef Py_ssize_t v
    cdef double df = row.own[2]
    cdef bint has_bottom = row.lower > -INFINITY, has_top = row.upper < INFINITY
    cdef vec precision = splat(row.precision), constant = splat(row.constant)
    cdef vec mean, z, pull, weight, widening, top, bottom, growth
    cdef Between found
    for v in range(count):
        mean = means[v]
        if is_written(row):
            out[v].value, out[v].slope, out[v].weight = mean, splat(1), splat(0)
            continue
        if row.places[1] >= 0:
            precision = splat(1) / vsqrt(vmax(splat(1e-200), row.own[0] + row.own[1] * mean * mean))
            constant = vlog(precision)
        if row.lower < row.upper:
            bottom = (row.lower - mean) * precision if has_bottom else splat(0)
            top = (row.upper - mean) * precision if has_top else splat(0)
            found = between(row, bottom, top, has_bottom, has_top)
            out[v].value, out[v].score[2], weight = found.value, found.df_slope, found.weight
            pull = found.bottom_rate - found.top_rate
            widening = found.bottom_rate * bottom - found.top_rate * top
        else:
            z = (row.lower - mean) * precision
            if row.link == STUDENT:
                out[v].value = constant + student_log_pdf(row, z, &out[v].score[2])
                weight = splat(df + 1) / (df + z * z)
                pull, weight = weight * z, weight * ((df + 1) / (df + 3))
            else:
                out[v].value, pull, weight = constant - 0.9189385332046727 - 0.5 * z * z, z, splat(1)
            widening = pull * z - 1.0
        growth = row.own[1] * mean * precision  # the scale's derivative in the mean
        out[v].slope = (pull + widening * growth) * precision
        out[v].weight = weight * precision * precision * (1.0 + 2.0 * growth * growth)
        out[v].score[0] = 0.5 * widening * precision * precision
        out[v].score[1] = out[v].score[0] * mean * mean
        out[v].root[0] = 0.7071067811865476 * precision * precision
        out[v].root[1] = out[v].root[0] * mean * mean
