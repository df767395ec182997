# Takes a seed; gives a shifted lattice's points in blocks, and the error of a sum over them.
#
# One randomly shifted lattice is the union of eight shifted copies of a smaller one. Their
# spread estimates the error as independent copies' would, but their mean is more accurate.

cdef extern from "integrals/lattice_table.h":
    enum: LATTICE_DIMENSIONS
    enum: LATTICE_LEVELS
    const unsigned int* lattice_generator

cdef enum:
    PARTS = 8
    BLOCK = 32  # points in flight: enough to hide latency, few enough for registers
    BLOCK_VECTORS = BLOCK // LANES
    FIRST_LEVEL = 8  # one block in each part


cdef struct Estimate:
    double logprob
    double error
    int level


cdef inline double next_uniform(uint64_t* state) noexcept nogil:
    """The SplitMix64 generator."""
    state[0] += 0x9e3779b97f4a7c15ULL
    cdef uint64_t mixed = (state[0] ^ (state[0] >> 30)) * 0xbf58476d1ce4e5b9ULL
    mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111ebULL
    return ((mixed ^ (mixed >> 31)) >> 11) * 1.1102230246251565e-16


cdef inline uint32_t reverse_bits(uint32_t index) noexcept nogil:
    cdef uint32_t flipped = 0, bit = 0x80000000U
    while index:
        if index & 1:
            flipped |= bit
        index >>= 1
        bit >>= 1
    return flipped


cdef inline double lattice_coordinate(uint32_t reversed_index, Py_ssize_t j) noexcept nogil:
    return <uint32_t>(reversed_index * lattice_generator[j]) * 2.3283064365386963e-10


cdef void fill_offsets(double* offsets, Py_ssize_t size, uint64_t* state) noexcept nogil:
    """The first block, shifted at random. Every block is this one plus its first point."""
    cdef Py_ssize_t j, point
    cdef double shift, x
    cdef uint32_t indices[BLOCK]
    for point in range(BLOCK):
        indices[point] = reverse_bits(point)
    for j in range(size):
        shift = next_uniform(state)
        for point in range(BLOCK):
            x = shift + lattice_coordinate(indices[point], j)
            offsets[j * BLOCK + point] = x - (x >= 1)


cdef inline double relative_error(const double* masses, double mass) noexcept nogil:
    cdef int k
    cdef double squares = 0
    for k in range(PARTS):
        squares += (masses[k] * PARTS / mass - 1) * (masses[k] * PARTS / mass - 1)
    # 3.5 is Student's 99% point on seven degrees of freedom.
    return 3.5 * sqrt(squares / (PARTS * (PARTS - 1)))
