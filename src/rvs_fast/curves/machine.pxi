# Runs a list of operations over a batch of nodes. rvs_fast/mixed/equations/program.py writes the lists.
#
# A register holds one value for each node. An operation is five integers: its code, the register
# of its result, and those of up to three arguments. NaN passes through all but SCALE.

cdef enum:
    ADD, SUBTRACT, MULTIPLY, DIVIDE, SCALE, EXP, LOG, SQRT, POWER, LESS, SELECT, PNORM
    SIN, COS, LOG1P, EXPM1, LGAMMA, DIGAMMA, MULTIPLY_ADD


cdef struct Operations:
    Py_ssize_t count
    const int32_t* items


cdef struct Machine:
    vec* registers
    Py_ssize_t vectors  # in each register, and in every other array of the batch


cdef inline vec* register_of(Machine* machine, Py_ssize_t place) noexcept nogil:
    return machine.registers + place * machine.vectors


cdef inline void fill(vec* values, Py_ssize_t count, double value) noexcept nogil:
    cdef Py_ssize_t v
    for v in range(count):
        values[v] = splat(value)


cdef inline void copy(vec* target, const vec* source, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t v
    for v in range(count):
        target[v] = source[v]


cdef inline void gather(
    Machine* machine, const int32_t* places, Py_ssize_t count, vec* out
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        copy(out + k * machine.vectors, register_of(machine, places[k]), machine.vectors)


cdef inline mask is_finite(vec x) noexcept nogil:
    return less(vabs(x), splat(INFINITY))


cdef inline mask is_nonzero(vec x) noexcept nogil:
    return less(splat(0), vabs(x))


cdef inline vec nan_from(vec x) noexcept nogil:
    """NaN where x is, and otherwise 0, even at infinity."""
    return choose(less(splat(-1), vabs(x)), splat(0), x)


cdef inline double largest_lane(vec x) noexcept nogil:
    cdef int k
    cdef double largest = lane(x, 0)
    for k in range(1, LANES):
        largest = max(largest, lane(x, k))
    return largest


cdef inline vec checked_exp(vec x) noexcept nogil:
    return choose(less(x, splat(700)), vexp(x), x * INFINITY)


cdef inline vec checked_log(vec x) noexcept nogil:
    cdef vec positive = choose(is_finite(x), vlog(x), x)
    return choose(less(splat(0), x), positive, vsqrt(x) - INFINITY)


cdef inline vec checked_power(vec x, vec exponent) noexcept nogil:
    """A solver's rounding may leave an amount a little below zero."""
    cdef vec logarithm = choose(is_finite(x), vlog(x), x)
    return choose(less(splat(-1e-9), x), checked_exp(exponent * logarithm), splat(NAN))


cdef double digamma(double x) noexcept nogil:
    """By its recurrence up to 10, and there by Stirling's series."""
    cdef double r, total = 0
    if not x > 0:
        return NAN
    while x < 10:
        total, x = total - 1 / x, x + 1
    r = 1 / (x * x)
    r *= 1.0 / 12 - r * (1.0 / 120 - r * (1.0 / 252 - r * (1.0 / 240 - r / 132)))
    return total + log(x) - 0.5 / x - r


cdef double scalar_function(int code, double x) noexcept nogil:
    if code == SIN:
        return sin(x)
    if code == COS:
        return cos(x)
    if code == LOG1P:
        return log1p(x)
    if code == EXPM1:
        return expm1(x)
    return lgamma(x) if code == LGAMMA else digamma(x)


cdef inline vec normal_cdf(vec x) noexcept nogil:
    cdef vec small = scaled_tail(vabs(x)) * checked_exp(-0.5 * x * x)
    return choose(less(x, splat(0)), small, 1.0 - small)


cdef inline void run_over(vec* registers, Operations* operations, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t _k, v
    cdef const int32_t* item = operations.items
    cdef int code
    cdef vec* out
    cdef vec* a
    cdef vec* b
    cdef vec* c
    for _k in range(operations.count):
        code, out = item[0], registers + item[1] * count
        a, b = registers + item[2] * count, registers + item[3] * count
        if code == MULTIPLY:
            for v in range(count):
                out[v] = a[v] * b[v]
        elif code == MULTIPLY_ADD:
            c = registers + item[4] * count
            for v in range(count):
                out[v] = a[v] * b[v] + c[v]
        elif code == ADD:
            for v in range(count):
                out[v] = a[v] + b[v]
        elif code == SUBTRACT:
            for v in range(count):
                out[v] = a[v] - b[v]
        elif code == DIVIDE:
            for v in range(count):
                out[v] = a[v] / b[v]
        elif code == SELECT:
            c = registers + item[4] * count
            for v in range(count):
                out[v] = choose(is_nonzero(a[v]), b[v], c[v]) + nan_from(a[v])
        elif code == SCALE:  # a product in which a zero outweighs infinity and NaN
            for v in range(count):
                out[v] = choose(less(vabs(a[v]), splat(1e-300)), splat(0), a[v] * b[v])
                out[v] = choose(less(vabs(b[v]), splat(1e-300)), splat(0), out[v])
        else:
            run_function(code, out, a, b, count)
        item += 5


cdef void run_function(int code, vec* out, vec* a, vec* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t v
    cdef double argument = NAN, value = NAN
    if code == EXP:
        for v in range(count):
            out[v] = checked_exp(a[v])
    elif code == LOG:
        for v in range(count):
            out[v] = checked_log(a[v])
    elif code == SQRT:
        for v in range(count):
            out[v] = vsqrt(a[v])
    elif code == POWER:
        for v in range(count):
            out[v] = checked_power(a[v], b[v])
    elif code == LESS:
        for v in range(count):
            out[v] = choose(less(a[v], b[v]), splat(1), splat(0)) + nan_from(vabs(a[v]) + vabs(b[v]))
    elif code == PNORM:
        for v in range(count):
            out[v] = normal_cdf(a[v])
    else:
        for v in range(count * LANES):
            if (<double*>a)[v] != argument:  # one that comes from the data is the same at all nodes
                argument = (<double*>a)[v]
                value = scalar_function(code, argument)
            (<double*>out)[v] = value


cdef void run(Machine* machine, Operations* operations) noexcept nogil:
    if machine.vectors == BLOCK_VECTORS:
        run_over(machine.registers, operations, BLOCK_VECTORS)
    elif machine.vectors == 1:
        run_over(machine.registers, operations, 1)
    else:
        run_over(machine.registers, operations, machine.vectors)
