# Takes x' = A x + c; gives the matrix that carries x over a unit of time, and its derivatives.
#
# A matrix is [A, c], n by n + 1, and its derivatives follow it in blocks. Scaling and squaring has
# no trouble with equal rates or with stiffness.

cdef enum:
    TAYLOR_DEGREE = 7  # at a norm of 1/8, the next term is 1e-12
    MOST_SQUARINGS = 60


cdef inline void multiply_add(
    const vec* x, const vec* y, double scale, Py_ssize_t first_added, Py_ssize_t n,
    Py_ssize_t blocks, vec* out,
) noexcept nogil:
    """scale * (x y + the columns of x from `first_added`), by the product rule."""
    cdef Py_ssize_t block, i, j, k, at, m = n + 1
    cdef vec total
    for block in range(blocks):
        at = block * n * m
        for i in range(n):
            for j in range(m):
                total = x[at + i * m + j] if j >= first_added else splat(0)
                for k in range(n):
                    total = total + x[at + i * m + k] * y[k * m + j]
                    if block:
                        total = total + x[i * m + k] * y[at + k * m + j]
                out[at + i * m + j] = scale * total


cdef inline void exponentiate_sized(
    const vec* matrix, Py_ssize_t n, Py_ssize_t blocks, vec* out, vec* spare
) noexcept nogil:
    cdef Py_ssize_t i, j, squarings = 0
    cdef vec row, norm = splat(0)
    for i in range(n):
        row = splat(0)
        for j in range(n):
            row = row + vabs(matrix[i * (n + 1) + j])
        norm = vmax(choose(is_finite(row), row, splat(0)), norm)
    cdef double span = 1, largest = largest_lane(norm)
    while largest * span > 0.125 and squarings < MOST_SQUARINGS:
        span, squarings = 0.5 * span, squarings + 1
    if (TAYLOR_DEGREE - 1 + squarings) % 2:  # so that the last product lands in `out`
        out, spare = spare, out
    for i in range(blocks * n * (n + 1)):
        out[i] = matrix[i] * (span / TAYLOR_DEGREE)
    for i in range(TAYLOR_DEGREE - 1, 0, -1):
        multiply_add(matrix, out, span / i, 0, n, blocks, spare)
        out, spare = spare, out
    for i in range(n):
        out[i * (n + 2)] = out[i * (n + 2)] + 1.0
    for i in range(squarings):
        multiply_add(out, out, 1, n, n, blocks, spare)
        out, spare = spare, out


cdef void exponentiate(
    const vec* matrix, Py_ssize_t n, Py_ssize_t blocks, vec* out, vec* spare
) noexcept nogil:
    if n == 1:
        exponentiate_sized(matrix, 1, blocks, out, spare)
    elif n == 2:
        exponentiate_sized(matrix, 2, blocks, out, spare)
    elif n == 3:
        exponentiate_sized(matrix, 3, blocks, out, spare)
    else:
        exponentiate_sized(matrix, n, blocks, out, spare)


cdef void square(vec* flow, Py_ssize_t n, Py_ssize_t blocks, vec* spare) noexcept nogil:
    multiply_add(flow, flow, 1, n, n, blocks, spare)
    copy(flow, spare, blocks * n * (n + 1))


cdef void carry_over(
    const vec* flow, Py_ssize_t n, Py_ssize_t blocks, vec* state, Py_ssize_t stride, vec* spare
) noexcept nogil:
    cdef Py_ssize_t block, i, k, m = n + 1
    cdef vec total
    for block in range(blocks):
        for i in range(n):
            total = flow[(block * n + i) * m + n]
            for k in range(n):
                total = total + flow[(block * n + i) * m + k] * state[k * stride]
                if block:
                    total = total + flow[i * m + k] * state[(block * n + k) * stride]
            spare[block * n + i] = total
    for i in range(blocks * n):
        state[i * stride] = spare[i]
