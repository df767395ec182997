# Takes standard normal effects u at a batch of nodes; gives the log of the subject's joint density.
#
# The random effects are b = L u, where L L' is their covariance, so a zero variance is no trouble.

cdef extern from *:
    """
    #define LEAST_VARIANCE 1e-9
    """
    # Added to each variance, since the score in a covariance divides by L.
    const double LEAST_VARIANCE

cdef enum:
    MAX_RULES = 16
    ROUGH_SOLVES = 300  # times the solver's tolerance, where a result only places nodes or steps


cdef struct Rule:
    Py_ssize_t count  # in whole vectors
    const double* table  # a row for each coordinate, then log(weight) + |node|^2 / 2


cdef struct Model:
    Design* design
    Design* plain  # the same without derivatives, for values alone
    Family family
    int link
    const double* lower
    const double* upper
    const double* trials
    const int32_t* places
    const double* table
    Py_ssize_t n_params
    bint has_written_rows
    bint may_have_modes  # False where the joint density is log-concave
    Py_ssize_t n_entries  # of the covariance
    const int64_t* entries  # each one's row, column and parameter; occasions share parameters
    const uint64_t* seeds
    signed char* plans
    double* memory  # a row for each subject, as proposal.pxi lays it out
    Py_ssize_t memory_width
    Py_ssize_t n_rules
    Rule rules[MAX_RULES]
    int extra_steps  # of fineness, which each plan takes beyond the cheapest that meets its tolerance


cdef struct Subject:
    Model* model
    const double* params
    Py_ssize_t index, q
    Curve* curve  # one of the next two
    Curve full, plain
    double looseness  # of the solver's tolerances
    Row* rows
    double* root  # L
    double* bend  # NULL unless some rows are written out
    double* spare
    vec* u
    vec* effects
    Density* densities  # by row and vector
    vec joint[BLOCK_VECTORS]


cdef bint open_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t index, Subject* out
) noexcept nogil:
    cdef Py_ssize_t j, k, at, q = model.design.n_random
    cdef Row* row
    reset_workspace(work)
    out.model, out.params, out.index, out.q = model, params, index, q
    out.curve, out.looseness = &out.full, 1
    out.plain.design = NULL
    if not open_curve(work, model.design, params, index, &out.full):
        return False
    out.rows = <Row*>take_zeros(work, out.curve.count * (sizeof(Row) // 8 + 1))
    out.densities = <Density*>take(work, out.curve.count * BLOCK_VECTORS * (sizeof(Density) // 8))
    out.root, out.spare, out.bend = take_zeros(work, q * q), take(work, q * q), NULL
    if model.has_written_rows:
        out.bend = take(work, model.design.n_predictors * model.design.n_predictors)
    out.u, out.effects = <vec*>take(work, q * BLOCK), <vec*>take(work, q * BLOCK)
    if work.exhausted:
        return False
    for k in range(model.n_entries):
        at = model.entries[3 * k] * q + model.entries[3 * k + 1]
        out.root[at] = params[model.entries[3 * k + 2]]
    for k in range(q):
        out.root[k * (q + 1)] += LEAST_VARIANCE + 1e-12 * out.root[k * (q + 1)]
    cholesky(out.root, q)
    for j in range(out.curve.count):
        row, at = out.rows + j, out.curve.first + j
        row.lower, row.upper, row.trials = model.lower[at], model.upper[at], model.trials[at]
        row.link, row.table, row.places = model.link, model.table, model.places + at * SLOTS
        for k in range(SLOTS):
            row.own[k] = params[row.places[k]] if row.places[k] >= 0 else 0
        model.family.prepare(row)
    return True


cdef bint find_joint(Workspace* work, Subject* subject, Py_ssize_t w) noexcept nogil:
    """At `w` vectors of `subject.u`. Where the mean is not defined, the density is zero."""
    cdef Py_ssize_t a, b, j, v, q = subject.q
    cdef Curve* curve = subject.curve
    cdef vec total
    cdef vec* means
    curve.course.solver.looseness = subject.looseness * curve.design.program.equations.looseness
    fill(subject.joint, w, 0)
    for a in range(q):
        for v in range(w):
            total = splat(0)
            for b in range(a + 1):
                total = total + subject.root[a * q + b] * subject.u[b * w + v]
            subject.effects[a * w + v] = total
            subject.joint[v] = subject.joint[v] - 0.5 * subject.u[a * w + v] * subject.u[a * w + v]
    if interrupted(&work.watch) or not find_means(work, curve, subject.effects, w):
        return False
    for j in range(curve.count):
        means = curve.means + j * curve.width * w
        subject.model.family.evaluate(subject.rows + j, means, w, subject.densities + j * w)
        for v in range(w):
            subject.joint[v] = subject.joint[v] + (subject.densities[j * w + v].value + 0.0 * means[v])
    for v in range(w):
        subject.joint[v] = choose(is_finite(subject.joint[v]), subject.joint[v], splat(-INFINITY))
    return True


cdef bint find_plain_joint(Workspace* work, Subject* subject, Py_ssize_t w) noexcept nogil:
    """As `find_joint`, but leaves the means without derivatives."""
    cdef bint solved
    if subject.plain.design == NULL and not open_curve(
        work, subject.model.plain, subject.params, subject.index, &subject.plain
    ):
        return False
    subject.curve = &subject.plain
    solved, subject.curve = find_joint(work, subject, w), &subject.full
    return solved


cdef inline double node_value(const vec* values, Py_ssize_t stride, Py_ssize_t node) noexcept nogil:
    """Of vectors that lie `stride` apart."""
    return (<const double*>(values + node // LANES * stride))[node % LANES]


cdef inline double density_value(const vec* first, Py_ssize_t node) noexcept nogil:
    return node_value(first, sizeof(Density) // sizeof(vec), node)


cdef inline double mean_slope(
    Curve* curve, Py_ssize_t j, Py_ssize_t predictor, Py_ssize_t node
) noexcept nogil:
    cdef Py_ssize_t w = curve.course.machine.vectors
    if curve.width == 1:
        return 1
    return node_value(curve.means + (j * curve.width + 1 + predictor) * w, 1, node)


cdef void row_direction(Subject* subject, Py_ssize_t j, Py_ssize_t node, double* out) noexcept nogil:
    """How row j's mean moves with each parameter. Only those that it can depend on are set."""
    cdef Design* design = subject.model.design
    cdef Py_ssize_t k, p = design.n_fixed
    cdef Row* row = subject.rows + j
    memset(out + p, 0, (subject.model.n_params - p) * sizeof(double))
    for k in range(p):
        out[k] = design.fixed[(subject.curve.first + j) * p + k]
        out[k] *= mean_slope(subject.curve, j, design.owners[k], node)
    for k in range(SLOTS):
        if row.places[k] >= 0:
            out[row.places[k]] = row.shift[k]


cdef inline void row_loadings(
    Subject* subject, Py_ssize_t j, Py_ssize_t node, double* out
) noexcept nogil:
    """How row j's mean moves with each random effect."""
    cdef Design* design = subject.model.design
    cdef Py_ssize_t k
    for k in range(subject.q):
        out[k] = design.random[(subject.curve.first + j) * subject.q + k]
        out[k] *= mean_slope(subject.curve, j, design.owners[design.n_fixed + k], node)
