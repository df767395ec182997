# Finds where a rate that depends on the time has a jump, a kink or a peak, so that no step spans it.
#
# A guard is a comparison that depends on the time and on no state. Its value changes there.

cdef enum:
    BISECTIONS = 64
    MOST_SEARCHES = 40


cdef struct Guards:
    Py_ssize_t count
    Py_ssize_t samples  # of a span; one is enough for guards that are piecewise linear
    Operations operations
    const int32_t* places
    Py_ssize_t time  # a register


cdef void find_changes(
    Machine* machine, Guards* guards, const vec* time, const vec* before, vec* changed
) noexcept nogil:
    """Positive at nodes where some guard is not as `before`."""
    cdef Py_ssize_t k, v, w = machine.vectors
    cdef vec gap
    copy(register_of(machine, guards.time), time, w)
    run(machine, &guards.operations)
    fill(changed, w, 0)
    for k in range(guards.count):
        for v in range(w):
            gap = register_of(machine, guards.places[k])[v] - before[k * w + v]
            changed[v] = choose(is_nonzero(gap), splat(1), changed[v])


cdef bint narrow(
    Machine* machine, Guards* guards, const vec* time, const vec* before, vec* low, vec* high
) noexcept nogil:
    """Moves one end of each node's bracket to `time`, if that is inside. True if a high end moved."""
    cdef Py_ssize_t v
    cdef bint moved = False
    cdef vec changed[BLOCK_VECTORS]
    cdef vec inside
    find_changes(machine, guards, time, before, changed)
    for v in range(machine.vectors):
        inside = choose(less(time[v], high[v]), splat(1), splat(0))
        moved |= any_lane(is_nonzero(inside * changed[v]))
        high[v] = choose(is_nonzero(inside * changed[v]), time[v], high[v])
        low[v] = choose(is_nonzero(inside * (1.0 - changed[v])), time[v], low[v])
    return moved


cdef bint stop_at_a_switch(
    Machine* machine, Guards* guards, const vec* now, vec* target, double margin, vec* before
) noexcept nogil:
    """Brings each node's target back to its first switch. True if any node has one.

    A guard may change twice between samples, so the search repeats on the shortened span."""
    cdef Py_ssize_t k, v, search, w = machine.vectors
    cdef bint found
    cdef double share
    cdef vec first[BLOCK_VECTORS]
    cdef vec low[BLOCK_VECTORS]
    cdef vec time[BLOCK_VECTORS]
    cdef vec length[BLOCK_VECTORS]
    for v in range(w):
        first[v] = now[v] + margin
    copy(register_of(machine, guards.time), first, w)
    run(machine, &guards.operations)
    gather(machine, guards.places, guards.count, before)
    for search in range(MOST_SEARCHES):
        found = False
        for v in range(w):
            low[v], length[v] = first[v], vmax(target[v] - margin - first[v], splat(0))
        for k in range(guards.samples - 1, -1, -1):
            # Unevenly, so that the samples keep step with no rhythm.
            share = 1 - (k + 0.618034 * k * k - floor(0.618034 * k * k)) / guards.samples
            for v in range(w):
                time[v] = first[v] + share * length[v]
            found |= narrow(machine, guards, time, before, low, target)
        if not found:
            return search > 0
        for k in range(BISECTIONS):
            found = False
            for v in range(w):
                time[v] = 0.5 * (low[v] + target[v])
                found |= any_lane(less(splat(0.1 * margin), target[v] - low[v]))
            if not found:
                break
            narrow(machine, guards, time, before, low, target)
    return True
