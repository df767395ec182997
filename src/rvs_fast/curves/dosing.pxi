# Turns a dose into changes, and finds the states after endless repeats of it.

cdef extern from *:
    """
    #define STEADY 3e-7
    """
    # The relative change that the cycles still to come may add up to.
    const double STEADY

cdef enum:
    LAG, FRACTION, DURATION, RATE, PROPERTIES  # of a state's doses

cdef enum:
    MOST_CYCLES = 200
    MOST_DOUBLINGS = 26
    MOST_OVERLAPS = 30  # intervals that one dose of a steady state may take to arrive


cdef struct Dose:
    Py_ssize_t state
    double amount
    double rate, duration  # at most one is not 0; a negative one is left to the model
    double interval  # of a steady state; 0 is a constant infusion


cdef inline vec property_of(
    Course* course, Dose* dose, Py_ssize_t which, Py_ssize_t block, Py_ssize_t v
) noexcept nogil:
    cdef double given = dose.rate if which == RATE else dose.duration if which == DURATION else -1
    cdef Py_ssize_t at = (dose.state * PROPERTIES + which) * course.program.equations.blocks + block
    if given >= 0:
        return splat(0 if block else given)
    return register_of(&course.machine, course.program.dosing[at])[v]


cdef double schedule(Course* course, Dose* dose, double longest) noexcept nogil:
    """Gives a dose at the present time. Returns how long it takes to arrive, or NaN if there is no
    room for it. The states turn to NaN at a node where that is negative or above `longest`."""
    cdef Py_ssize_t b, v, w = course.machine.vectors, blocks = course.program.equations.blocks
    cdef Py_ssize_t at, size = blocks * w, known = RATE if dose.rate else DURATION
    cdef bint is_infused = dose.rate != 0 or dose.duration != 0
    cdef double latest = 0
    cdef vec* begin = change_at(course, course.n_changes)
    cdef vec* end = begin + 2 * size
    cdef vec amount, given, other, first_given = splat(1), first_other = splat(0), lasts
    cdef mask is_valid
    if course.n_changes + 2 > course.room:
        return NAN
    for v in range(w):
        for b in range(blocks):
            at, amount = b * w + v, dose.amount * property_of(course, dose, FRACTION, b, v)
            begin[at] = end[at] = property_of(course, dose, LAG, b, v)
            begin[size + at] = amount
            if not is_infused:
                continue
            # The amount is the rate times the duration, of which one is known.
            given = property_of(course, dose, known, b, v)
            first_given = first_given if b else given
            other = (amount - first_other * given) / first_given if b else amount / given
            first_other = first_other if b else other
            end[at] = end[at] + (other if known == RATE else given)
            begin[size + at] = given if known == RATE else other
            end[size + at] = -begin[size + at]
        lasts = end[v] + 0.0 * begin[size + v]
        lasts = choose(less(vmin(begin[v], end[v] - begin[v]), splat(0)), splat(NAN), lasts)
        is_valid, at = less(lasts, splat(longest)), dose.state * w + v
        course.solver.state[at] = choose(is_valid, course.solver.state[at], splat(NAN))
        latest = max(latest, largest_lane(choose(is_valid, lasts, splat(0))))
        begin[v] = choose(is_valid, course.now[v] + begin[v], splat(INFINITY))
        end[v] = choose(is_valid, course.now[v] + end[v], splat(INFINITY))
    for b in range(1 + is_infused):
        course.targets[course.n_changes] = dose.state + course.program.equations.n * is_infused
        course.n_changes += 1
    apply_due(course)
    return latest


cdef double run_cycle(Workspace* work, Course* course, Dose* dose, double interval) noexcept nogil:
    """Gives the dose one interval ago, and comes back to the present. Returns as `schedule` does."""
    cdef Py_ssize_t k, v, w = course.machine.vectors
    cdef double present = lane(course.now[0], 0), lasts = 0
    fill(course.now, w, present - interval)
    for k in range(course.n_frozen, course.n_changes):
        for v in range(w):
            change_at(course, k)[v] = change_at(course, k)[v] - interval
    if dose.interval:
        lasts = schedule(course, dose, MOST_OVERLAPS * interval)
    return lasts if lasts >= 0 and travel(work, course, present) else NAN


cdef vec relative_change(Course* course, Py_ssize_t v, const vec* earlier) noexcept nogil:
    """The largest, over the states and their derivatives; 0 at a node that is lost."""
    cdef Py_ssize_t b, i, at, n = course.program.equations.n, w = course.machine.vectors
    cdef vec* state = course.solver.state
    cdef vec scale, gap, total = splat(1e-30), worst = splat(0)
    for i in range(n):
        total = total + vabs(state[i * w + v])
    for i in range(n):
        scale = vabs(state[i * w + v]) + 1e-9 * total
        for b in range(course.program.equations.blocks):
            at = (b * n + i) * w + v
            gap = vabs(state[at] - earlier[at]) / (100.0 * (scale + vabs(state[at])) if b else scale)
            worst = choose(less(worst, gap), gap, worst)
    return worst


cdef void lose(Course* course, Py_ssize_t v, mask lost) noexcept nogil:
    cdef Py_ssize_t i, w = course.machine.vectors
    for i in range(course.program.equations.n):
        course.solver.state[i * w + v] = choose(lost, splat(NAN), course.solver.state[i * w + v])


cdef bint settle_exactly(Workspace* work, Course* course, Dose* dose, vec* kept) noexcept nogil:
    """Once earlier doses overlap as they always will, a cycle is an affine map, which is squared."""
    cdef Py_ssize_t i, v, _doubling, w = course.machine.vectors, size = state_size(course)
    cdef Py_ssize_t n = course.program.equations.n, blocks = course.program.equations.blocks
    cdef vec* state = course.solver.state
    cdef double interval = dose.interval or 1.0, lasts = INFINITY, cycles = 0
    cdef vec change = splat(0)
    copy(kept, state, size)
    while cycles * interval < lasts * (1 - SAME_TIME):
        fill(state, size, 0)
        lasts, cycles = run_cycle(work, course, dose, interval), cycles + 1
    if isnan(lasts):
        return False
    for v in range(w):
        find_flow(course, v, splat(interval), course.flow)
        for i in range(blocks * n):
            course.flow[i * (n + 1) + n], state[i * w + v] = state[i * w + v], kept[i * w + v]
        for _doubling in range(MOST_DOUBLINGS):
            for i in range(blocks * n):
                kept[i * w + v] = state[i * w + v]
            carry_over(course.flow, n, blocks, state + v, w, course.spare)
            change = relative_change(course, v, kept)
            if largest_lane(change) < STEADY:
                break
            square(course.flow, n, blocks, course.spare)
        lose(course, v, less(splat(100 * STEADY), change))
    forget_flow(course)
    return True


cdef bint settle_by_cycles(Workspace* work, Course* course, Dose* dose, vec* earlier) noexcept nogil:
    """Where the changes shrink by a steady ratio, it leaps by their sum. A constant infusion runs
    twice as long each time. A node that has no steady state turns to NaN."""
    cdef Py_ssize_t i, v, cycle, w = course.machine.vectors, size = state_size(course)
    cdef Py_ssize_t n_cycles = MOST_CYCLES if dose.interval else MOST_DOUBLINGS
    cdef vec* state = course.solver.state
    cdef double lasts
    cdef bint settled
    cdef vec moved[BLOCK_VECTORS]
    cdef vec ratio[BLOCK_VECTORS]
    cdef vec left[BLOCK_VECTORS]
    cdef vec slowest[BLOCK_VECTORS]
    cdef vec distance, new_ratio, leap
    for v in range(w):
        moved[v], ratio[v], slowest[v] = splat(NAN), splat(NAN), splat(1)
    for cycle in range(n_cycles):
        copy(earlier, state, size)
        lasts = run_cycle(work, course, dose, dose.interval or exp2(cycle))
        if isnan(lasts):
            return False
        settled = cycle > 1 and cycle * dose.interval >= lasts
        for v in range(w):
            distance = splat(1e-300)
            for i in range(course.program.equations.n):
                distance = distance + vabs(state[i * w + v] - earlier[i * w + v])
            new_ratio = distance / moved[v]
            leap = vmin(new_ratio / (1.0 - new_ratio), splat(300))
            leap = choose(less(vabs(new_ratio - ratio[v]), 0.1 * (1.0 - new_ratio)), leap, splat(0))
            left[v] = relative_change(course, v, earlier) * slowest[v]
            leap = choose(less(splat(STEADY), left[v]), leap, splat(0)) if dose.interval else splat(0)
            settled &= largest_lane(left[v]) < STEADY
            slowest[v], ratio[v] = vmax(slowest[v], vmin(leap, splat(30))), new_ratio
            moved[v] = choose(is_nonzero(leap), splat(NAN), distance)
            for i in range(size // w):
                state[i * w + v] = state[i * w + v] + leap * (state[i * w + v] - earlier[i * w + v])
        if settled:
            return True
    for v in range(w):
        lose(course, v, less(splat(100 * STEADY), left[v]))
    return True


cdef bint add_steady_state(Workspace* work, Course* course, Dose* dose, vec* room) noexcept nogil:
    """From the present states and with no inflow, runs the endless doses before the present one."""
    cdef Py_ssize_t b, v, n = course.program.equations.n, w = course.machine.vectors
    cdef bint settled
    if not dose.interval:
        for b in range(course.program.equations.blocks):
            for v in range(w):
                course.solver.inflow[(b * n + dose.state) * w + v] = (
                    property_of(course, dose, RATE, b, v)
                )
        course.solver.has_inflow = True
    if course.program.matrix != NULL:
        settled = settle_exactly(work, course, dose, room)
    else:
        settled = settle_by_cycles(work, course, dose, room)
    if not dose.interval:
        stop_inflow(course)
    return settled


cdef bint superpose(Workspace* work, Course* course, Dose* dose, vec* room) noexcept nogil:
    """Adds a steady state of its own to all that is under way."""
    cdef Solver* solver = &course.solver
    cdef Py_ssize_t i, size = state_size(course)
    copy(room, solver.state, size)
    copy(room + size, solver.inflow, size)
    fill(solver.state, size, 0)
    stop_inflow(course)
    course.n_frozen = course.n_changes
    if not add_steady_state(work, course, dose, room + 2 * size):
        return False
    course.n_frozen, solver.has_inflow = 0, True
    for i in range(size):
        solver.state[i], solver.inflow[i] = solver.state[i] + room[i], solver.inflow[i] + room[size + i]
    return True
