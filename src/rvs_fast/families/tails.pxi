# Takes an interval of a standard normal, logistic or Student variable; gives its log-probability.
#
# Student's table is the density's log-constant and its derivative in the degrees of freedom, and
# then Chebyshev coefficients for Mills's ratio and its derivative: rvs_fast/mixed/families/student.py.

cdef enum:
    MILLS_TERMS = 40


cdef struct Tail:
    vec log_cdf
    vec log_pdf
    vec bend  # the derivative of log_pdf
    vec df_slope  # of log_cdf


cdef inline vec student_log_pdf(Row* row, vec x, vec* df_slope) noexcept nogil:
    cdef double df = row.own[2]
    cdef vec stretch = vlog1p(x * x * (1 / df))
    df_slope[0] = row.table[1] - 0.5 * stretch + (0.5 * (df + 1) / df) * x * x / (df + x * x)
    return row.table[0] - 0.5 * (df + 1) * stretch


cdef inline vec student_log_tail(Row* row, vec size, Tail* tail) noexcept nogil:
    cdef int k
    cdef double df = row.own[2]
    cdef vec x = (2.0 - size) / (2.0 + size), spread = df + size * size
    cdef vec value = splat(0), older = value, slope = value, older_slope = value
    for k in range(MILLS_TERMS - 1, -1, -1):
        value, older = 2.0 * x * value + (row.table[2 + k] - older), value
        slope, older_slope = 2.0 * x * slope + (row.table[2 + MILLS_TERMS + k] - older_slope), slope
    tail.log_pdf = student_log_pdf(row, size, &tail.df_slope)
    tail.df_slope = tail.df_slope + (splat(1) / spread - 1 / df) + (slope - x * older_slope)
    tail.bend = (df + 1) * size / spread
    return tail.log_pdf + vlog(spread / (df * (1.0 + size))) + (value - x * older)


cdef void tail_at(Row* row, vec x, Tail* tail) noexcept nogil:
    cdef vec size = vmin(splat(FAR), vabs(x)), log_small, small, part
    cdef mask negative = less(x, splat(0))
    tail.df_slope = splat(0)
    if row.link == PROBIT:
        log_small = vlog(scaled_tail(size)) - 0.5 * size * size
        tail.log_pdf, tail.bend = -0.5 * size * size - 0.9189385332046727, size
    elif row.link == LOGIT:
        small = vexp(-size)
        part = vlog1p(small)
        log_small, tail.log_pdf = -size - part, -size - 2.0 * part
        tail.bend = (1.0 - small) / (1.0 + small)
    else:
        log_small = student_log_tail(row, size, tail)
    small = vexp(log_small)
    tail.log_cdf = choose(negative, log_small, vlog1p(-small))
    tail.bend = choose(negative, tail.bend, -tail.bend)
    tail.df_slope = choose(negative, tail.df_slope, -tail.df_slope * small / (1.0 - small))


cdef struct Between:
    vec value
    vec top_rate  # the density at each end, over the probability
    vec bottom_rate
    vec weight
    vec df_slope


cdef inline Between between(
    Row* row, vec bottom, vec top, bint has_bottom, bint has_top
) noexcept nogil:
    cdef Between found
    cdef Tail near, far
    cdef vec near_rate, share, far_rate = splat(0), bends = splat(0)
    cdef mask flipped = less(splat(not has_bottom), splat(not has_top))
    if has_bottom and has_top:
        flipped = less(splat(0), top + bottom)
    tail_at(row, choose(flipped, -bottom, top), &near)
    found.value, found.df_slope = near.log_cdf, near.df_slope
    if has_bottom and has_top:
        tail_at(row, choose(flipped, -top, bottom), &far)
        share = vexp(far.log_cdf - near.log_cdf)
        found.value = found.value + checked_log(1.0 - share)
        found.df_slope = (near.df_slope - share * far.df_slope) / (1.0 - share)
        far_rate = vexp(far.log_pdf - found.value)
        bends = far_rate * far.bend
    near_rate = vexp(near.log_pdf - found.value)
    share = near_rate - far_rate
    found.weight = vmax(share * share - near_rate * near.bend + bends, splat(0))
    found.top_rate = choose(flipped, far_rate, near_rate)
    found.bottom_rate = choose(flipped, near_rate, far_rate)
    return found
