# Dense algebra on row-major matrices whose every entry is a vector.

cdef extern from *:
    """
    #define LEAST_PIVOT 1e-9
    #define ROOT_HALF 0.7071067811865476
    """
    # A row with less of its variance left is determined by the others, but for rounding.
    const double LEAST_PIVOT
    const double ROOT_HALF


cdef inline vec* take_vectors(Workspace* work, Py_ssize_t count) noexcept nogil:
    return <vec*>take(work, count * LANES)


cdef inline vec* zero_vectors(Workspace* work, Py_ssize_t count) noexcept nogil:
    return <vec*>take_zeros(work, count * LANES)


cdef inline void set_lane(vec* target, Py_ssize_t k, double value) noexcept nogil:
    (<double*>target)[k] = value


cdef inline vec inner(const vec* a, const vec* b, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    cdef vec total = splat(0)
    for k in range(count):
        total += a[k] * b[k]
    return total


cdef void multiply(
    const vec* left, Py_ssize_t rows, const vec* right, Py_ssize_t columns, Py_ssize_t size, vec* out
) noexcept nogil:
    """left right', four entries at a time so that their sums overlap."""
    cdef Py_ssize_t i, j, k
    cdef vec entry, first, second, third, fourth
    cdef const vec* other
    for i in range(rows):
        for j in range(0, columns - 3, 4):
            first = second = third = fourth = splat(0)
            other = right + j * size
            for k in range(size):
                entry = left[k]
                first += entry * other[k]
                second += entry * other[size + k]
                third += entry * other[2 * size + k]
                fourth += entry * other[3 * size + k]
            out[j], out[j + 1], out[j + 2], out[j + 3] = first, second, third, fourth
        for j in range(columns & ~3, columns):
            out[j] = inner(left, right + j * size, size)
        left += size
        out += columns


cdef vec trace_of_product(const vec* a, const vec* b, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef vec below, above, total = splat(0)
    for i in range(size):
        below, above = a[i * (size + 1)] * b[i * (size + 1)], splat(0)
        for j in range(i):
            below += a[i * size + j] * b[j * size + i]
            above += a[j * size + i] * b[i * size + j]
        total += below + above
    return total


cdef struct LogProduct:
    # Logarithms are dear, so one is taken only before the product could underflow.
    vec product
    vec logarithm
    int count


cdef inline void include_factor(LogProduct* total, vec factor) noexcept nogil:
    total.product *= factor
    total.count += 1
    if total.count % 20 == 0:
        total.logarithm, total.product = logarithm_of(total), splat(1)


cdef inline vec logarithm_of(LogProduct* total) noexcept nogil:
    return total.logarithm + vlog(total.product) + 0.0 * total.product


cdef void invert(vec* matrix, Py_ssize_t size, vec* room, LogProduct* determinant) noexcept nogil:
    """In place, by regressing each row on those before it. A singular matrix gives NaN."""
    cdef Py_ssize_t i, j, k
    cdef vec left, precision, scaled, entry
    cdef vec* row
    for k in range(size):
        row = matrix + k * size
        for i in range(k):
            room[i] = inner(matrix + i * size, row, k)
        left = row[k] - inner(room, row, k)
        left = choose(less(LEAST_PIVOT * row[k] + 1e-13, left), left, splat(NAN))
        include_factor(determinant, left)
        precision = splat(1) / left
        for i in range(k):
            scaled = precision * room[i]
            for j in range(i + 1):
                entry = matrix[i * size + j] + scaled * room[j]
                matrix[i * size + j] = entry
                matrix[j * size + i] = entry
            row[i] = -scaled
            matrix[i * size + k] = -scaled
        row[k] = precision
