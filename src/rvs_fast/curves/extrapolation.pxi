# Takes differential equations with their sensitivities; advances a batch of nodes in shared steps.
#
# A step is crossed in more and more substeps, and the results are extrapolated to none. Substeps
# are Gragg's midpoints until the system proves stiff, and then linearly implicit Euler steps, whose
# order does not depend on the Jacobian being exact. So the sensitivities reuse the states' matrix.
#
# The steps are on a clock that starts at 0. Each node has its own time, which may run slower.

cdef extern from *:
    """
    #define STATE_TOLERANCE 2e-7
    #define SENSITIVITY_TOLERANCE 2e-5
    """
    # Relative, on the result before the last extrapolation, which is much the less accurate.
    const double STATE_TOLERANCE
    const double SENSITIVITY_TOLERANCE

cdef enum:
    EXPLICIT_COLUMN = 3  # of the table, at which a step of the best length meets the tolerance
    IMPLICIT_COLUMN = 6
    COLUMNS = IMPLICIT_COLUMN + 2
    MOST_EXPLICIT_STEPS = 500  # between two records
    MOST_STEPS = 20000

cdef enum:
    # How the rates depend on the time: not at all, or as lines and exponentials; in a way that
    # may hide a pulse; or so that they may be infinite at 0.
    TAME, RESTLESS, SINGULAR


cdef struct Equations:
    Py_ssize_t n  # states
    Py_ssize_t blocks  # one of states, and one of their derivatives in each parameter
    Py_ssize_t time  # a register; the states' follow it
    Operations operations
    const int32_t* rates
    const int32_t* jacobian
    const double* floors  # the share of its peak below which a state's error counts as absolute
    int temper
    double looseness


cdef struct Solver:
    Equations* equations
    Machine* machine
    vec* inflow  # shaped as the states
    bint has_inflow
    vec origin[BLOCK_VECTORS]  # each node's time when the clock is at 0
    vec pace[BLOCK_VECTORS]
    bint is_paced
    bint is_warped  # time goes as the clock's eighth power, which smooths a singularity at 0
    double span
    double margin  # rates are taken strictly inside the span, so a switch at an end is clean
    double step, longest_step
    double looseness  # multiplies the tolerances
    bint stiff
    vec* slack  # added to each state's scale of error
    vec* state
    vec* peak
    vec* first_rate
    vec* rate
    vec* earlier
    vec* table
    vec* jacobian
    vec* factor


cdef void open_solver(
    Workspace* work, Equations* equations, Machine* machine, Solver* out
) noexcept nogil:
    cdef Py_ssize_t n = equations.n, size = n * equations.blocks * BLOCK
    out.equations, out.machine, out.looseness = equations, machine, equations.looseness
    out.inflow, out.slack = <vec*>take(work, size), <vec*>take(work, n * BLOCK)
    out.state, out.peak = <vec*>take(work, size), <vec*>take(work, n * BLOCK)
    out.first_rate, out.rate = <vec*>take(work, size), <vec*>take(work, size)
    out.earlier, out.table = <vec*>take(work, size), <vec*>take(work, COLUMNS * size)
    out.jacobian, out.factor = <vec*>take(work, n * n * BLOCK), <vec*>take(work, n * n * BLOCK)


cdef inline double warp(Solver* solver, double* clock) noexcept nogil:
    """Turns the clock into the time that has passed at full pace, and returns that one's speed."""
    cdef double share, seventh
    if not solver.is_warped:
        clock[0] = min(max(clock[0], solver.margin), solver.span - solver.margin)
        return 1
    share = min(max(clock[0] / solver.span, 1e-30), 1 - 1e-13)
    seventh = (share * share * share) * (share * share * share) * share
    clock[0] = solver.span * seventh * share
    return 8 * seventh


cdef inline void apply_pace(Solver* solver, double speed, vec* values, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, v, w = solver.machine.vectors
    for i in range(count if solver.is_paced or solver.is_warped else 0):
        for v in range(w):
            values[i * w + v] = values[i * w + v] * (speed * solver.pace[v])


cdef double find_rates(Solver* solver, double clock, vec* out) noexcept nogil:
    """At the states in the machine's registers. Returns the speed of time."""
    cdef Equations* equations = solver.equations
    cdef Py_ssize_t i, w = solver.machine.vectors, count = equations.n * equations.blocks
    cdef double speed = warp(solver, &clock)
    cdef vec* time = register_of(solver.machine, equations.time)
    for i in range(w):
        time[i] = solver.origin[i] + clock * solver.pace[i]
    run(solver.machine, &equations.operations)
    gather(solver.machine, equations.rates, count, out)
    for i in range(count * w if solver.has_inflow else 0):
        out[i] = out[i] + solver.inflow[i]
    apply_pace(solver, speed, out, count)
    return speed


cdef void cross_explicitly(
    Solver* solver, double time, double h, int substeps, vec* x, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t i, k
    cdef vec later
    for i in range(size):
        solver.earlier[i], x[i] = solver.state[i], solver.state[i] + h * solver.first_rate[i]
    for k in range(1, substeps):
        find_rates(solver, time + k * h, solver.rate)
        for i in range(size):
            later = solver.earlier[i] + (2 * h) * solver.rate[i]
            solver.earlier[i], x[i] = x[i], later
    find_rates(solver, time + substeps * h, solver.rate)
    for i in range(size):
        x[i] = 0.5 * (solver.earlier[i] + x[i] + h * solver.rate[i])


cdef void factorise(Solver* solver, double h) noexcept nogil:
    """I - h J, with inverted pivots. Lanes cannot pivot apart, so a poor pivot shortens the step.
    A negative one would step across a pole."""
    cdef Py_ssize_t i, j, k, v, n = solver.equations.n, w = solver.machine.vectors
    cdef vec* lu
    cdef vec pivot
    for i in range(n * n * w):
        solver.factor[i] = -h * solver.jacobian[i]
    for v in range(w):
        lu = solver.factor + v
        for k in range(n):
            pivot = lu[k * (n + 1) * w] + 1.0
            lu[k * (n + 1) * w] = choose(less(splat(0), pivot), splat(1) / pivot, splat(NAN))
            for i in range(k + 1, n):
                lu[(i * n + k) * w] = lu[(i * n + k) * w] * lu[k * (n + 1) * w]
                for j in range(k + 1, n):
                    lu[(i * n + j) * w] = (
                        lu[(i * n + j) * w] - lu[(i * n + k) * w] * lu[(k * n + j) * w]
                    )


cdef inline void substitute(const vec* lu, vec* x, Py_ssize_t n, Py_ssize_t w) noexcept nogil:
    cdef Py_ssize_t i, k
    for i in range(n):
        for k in range(i):
            x[i * w] = x[i * w] - lu[(i * n + k) * w] * x[k * w]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            x[i * w] = x[i * w] - lu[(i * n + k) * w] * x[k * w]
        x[i * w] = x[i * w] * lu[i * (n + 1) * w]


cdef void cross_implicitly(
    Solver* solver, double time, double h, int substeps, vec* x, Py_ssize_t size
) noexcept nogil:
    cdef Py_ssize_t block, i, k, v, n = solver.equations.n, w = solver.machine.vectors
    factorise(solver, h)
    copy(x, solver.state, size)
    for k in range(substeps):
        find_rates(solver, time + (k + 1) * h, solver.rate)
        for block in range(solver.equations.blocks):
            for v in range(w):
                substitute(solver.factor + v, solver.rate + block * n * w + v, n, w)
        for i in range(size):
            x[i] = x[i] + h * solver.rate[i]


cdef double step_error(Solver* solver, const vec* best, const vec* other) noexcept nogil:
    """As a multiple of the tolerance, over the nodes whose rates were finite at the start."""
    cdef Py_ssize_t i, v, at, block, n = solver.equations.n, w = solver.machine.vectors
    cdef vec own, scale, size, least, alive, worst = splat(0)
    for v in range(w):
        own = least = alive = splat(0)
        for i in range(n):
            least = vmax(least, vmax(solver.peak[i * w + v], vabs(best[i * w + v])))
        for i in range(n):
            at = i * w + v
            scale = vabs(best[at]) + solver.equations.floors[i] * solver.peak[at] + 1e-12 * least
            scale = scale + solver.slack[at]
            own = (
                own + vabs(best[at] - other[at]) / (STATE_TOLERANCE * (scale + vabs(solver.state[at])))
            )
            alive = alive + solver.first_rate[at]
            for block in range(1, solver.equations.blocks):
                at = (block * n + i) * w + v
                size = scale + vabs(best[at]) + vabs(solver.state[at])
                own = own + vabs(best[at] - other[at]) / (SENSITIVITY_TOLERANCE * size)
                alive = alive + solver.first_rate[at]
        own = choose(is_finite(own), own, splat(1e10))
        worst = vmax(worst, choose(is_finite(alive), own, splat(0)))
    return largest_lane(worst) / solver.looseness


cdef double try_step(Solver* solver, double time, double span, vec* x, bint* met) noexcept nogil:
    """Leaves the new states in `x`, and returns the best length as a multiple of this one."""
    cdef Py_ssize_t i, size = solver.equations.n * solver.equations.blocks * solver.machine.vectors
    cdef int j, column, aim = IMPLICIT_COLUMN if solver.stiff else EXPLICIT_COLUMN
    cdef double ratio, error = 0
    cdef vec* row = NULL
    cdef vec change
    for column in range(aim + 2):
        if solver.stiff:
            cross_implicitly(solver, time, span / (column + 2), column + 2, x, size)
        else:
            cross_explicitly(solver, time, span / (2 * column + 2), 2 * column + 2, x, size)
        for j in range(column):
            if solver.stiff:
                ratio = (column + 2.0) / (column + 1 - j)
            else:
                ratio = (column + 1.0) * (column + 1) / ((column - j) * (column - j))
            row, ratio = solver.table + j * size, 1 / (ratio - 1)
            for i in range(size):
                change = (x[i] - row[i]) * ratio
                row[i] = x[i]
                x[i] = x[i] + change
        copy(solver.table + column * size, x, size)
        if column:
            error = step_error(solver, x, row)
            if error <= 1:
                break
    met[0] = error <= 1
    ratio = 0.9 * pow(max(error, 1e-12), -1.0 / (column + 1 if solver.stiff else 2 * column + 1))
    if not met[0]:
        return min(max(ratio, 0.1), 0.5)
    return min(ratio * (2.0 if column < aim else 0.7 if column > aim else 1.0), 5.0)


cdef double fastest_rate(Solver* solver) noexcept nogil:
    """The diagonal does not depend on the states' units."""
    cdef Py_ssize_t i, v, n = solver.equations.n, w = solver.machine.vectors
    cdef vec own, fastest = splat(0)
    for i in range(n):
        for v in range(w):
            own = vabs(solver.jacobian[i * (n + 1) * w + v])
            fastest = vmax(fastest, choose(is_finite(own), own, splat(0)))
    return largest_lane(fastest)


cdef void set_slack(Solver* solver, vec* x) noexcept nogil:
    """A state that grows from 0 as a power has the same relative error in a step of any length.
    So on a warped span its error is measured against its rate at the end."""
    cdef Py_ssize_t i, states = solver.equations.n * solver.machine.vectors
    fill(solver.slack, states, 1e-30)
    if not solver.is_warped:
        return
    copy(x, solver.state, states * solver.equations.blocks)
    find_rates(solver, solver.span, solver.rate)
    for i in range(states):
        solver.slack[i] = solver.slack[i] + choose(
            is_finite(solver.rate[i]), (1e-3 * solver.span) * vabs(solver.rate[i]), splat(0)
        )


cdef bint advance(Workspace* work, Solver* solver) noexcept nogil:
    """Crosses the span. False if it takes too many steps. A node that blows up turns to NaN, and
    the rest go on."""
    cdef Equations* equations = solver.equations
    cdef Py_ssize_t i, steps, n = equations.n, states = n * solver.machine.vectors
    cdef vec* x = register_of(solver.machine, equations.time + 1)
    cdef double span, growth, speed, time = 0, end = solver.span, shortest = 10 * solver.margin
    cdef bint met = True
    set_slack(solver, x)
    for steps in range(MOST_STEPS):
        if met:
            copy(x, solver.state, states * equations.blocks)
            speed = find_rates(solver, time, solver.first_rate)
            gather(solver.machine, equations.jacobian, n * n, solver.jacobian)
            apply_pace(solver, speed, solver.jacobian, n * n)
            for i in range(states):
                solver.peak[i] = vmax(solver.peak[i], vabs(x[i]))
        solver.step = min(solver.step, solver.longest_step)
        if not solver.stiff and steps > 2 and end - time > 10 * solver.step:
            solver.stiff = solver.step * fastest_rate(solver) > 2 or steps > MOST_EXPLICIT_STEPS
        span = end - time if end - time < 1.1 * solver.step else solver.step
        growth = try_step(solver, time, span, x, &met)
        if not met or span >= solver.step:
            # From a ladder, so that nearby parameters take the same steps and differences are smooth.
            solver.step = max(exp2(0.5 * floor(2 * log2(span * growth) + 0.4)), shortest)
        met |= span <= 1.1 * shortest
        if met:
            copy(solver.state, x, states * equations.blocks)
            if span == end - time:
                return True
            time += span
        if interrupted(&work.watch):
            break
    return False
