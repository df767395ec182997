# Takes a conditional normal law with limits; gives their log-probability and its slopes, in the box.
#
# A subject's plan is one number: k >= 0 is the k-th Gauss-Hermite rule, and -k is the
# lattice at level k. Plans and variable orders change only in `revise_plan`, so between
# revisions the likelihood is a smooth function of the parameters.

cdef struct Law:
    # Each variable is a latent normal plus independent noise.
    Py_ssize_t count
    Py_ssize_t* rows  # places in the limits and the loadings
    const double* lower
    const double* upper
    double* mean
    double* noise
    const double* cov  # of the latent part: a lower triangle
    Py_ssize_t stride
    # What is known of the latent part, for cheaper rules.
    bint independent
    bint is_markov
    Py_ssize_t rank  # if positive, it is loadings times this many factors
    const double* factor_cov
    const double* loadings


cdef inline Law open_law(
    Workspace* work, Py_ssize_t count, const double* lower, const double* upper
) noexcept nogil:
    return Law(
        count, <Py_ssize_t*>take(work, count), lower, upper, take(work, count), take(work, count),
        NULL, 0, False, False, 0, NULL, NULL,
    )


cdef enum:
    STAND_IN_LEVEL = 11  # where a frozen Gauss-Hermite plan has stopped being usable
    ROUGHEST_LEVEL = 6
    SHORT_BOX = 20
    SHORT_CHAIN_NODES = 96  # for a short box, a lattice is cheaper than more


cdef struct Rules:
    Py_ssize_t count  # zero where the model has no structure to use
    Rule items[MAX_RULES]


cdef struct Integral:
    Box box
    Rules* rules
    uint64_t seed
    short* order
    bint exact
    bint is_chain
    bint centred  # the Gauss-Hermite rules can be used
    Limits limits
    Chain chain
    FactorCentre centre
    Recursion steps
    double signal  # the largest ratio of a latent variance to its noise, once `centred`
    double error  # of the latest lattice estimate


cdef bint centre_rule(Workspace* work, Law* law, Integral* out) noexcept nogil:
    """Needs the box's covariance without the noise."""
    cdef Box* box = &out.box
    cdef Py_ssize_t a, b, j, size = box.size, rank = 1 if law.is_markov else law.rank
    cdef const double* loading
    cdef double sd, previous = 0
    cdef double* noise = take(work, size)
    cdef double* root = take(work, rank * rank)
    out.chain.correlation = take_zeros(work, size)
    if work.exhausted:
        return False
    for j in range(size):
        noise[j] = law.noise[box.source[j]]
        if not noise[j] > 1e-4 * box.cov[j * size + j] or not noise[j] > 0:
            return False
        out.signal = max(out.signal if j else 1, box.cov[j * size + j] / noise[j])
    out.limits = open_limits(work, box, noise, rank)
    if work.exhausted:
        return False
    if out.is_chain:
        for j in range(size):
            sd = box.sign[j] * sqrt(max(box.cov[j * size + j], 0))
            out.limits.load[j] = sd * out.limits.scale[j]
            if sd * previous != 0:
                out.chain.correlation[j] = min(max(box.cov[j * size + j - 1] / (sd * previous), 0), 1)
            previous = sd
        return centre_chain(work, &out.limits, &out.chain)
    memcpy(root, law.factor_cov, rank * rank * sizeof(double))
    cholesky(root, rank)
    for j in range(size):
        loading = law.loadings + law.rows[box.source[j]] * rank
        for b in range(rank):
            sd = 0
            for a in range(b, rank):
                sd += loading[a] * root[a * rank + b]
            out.limits.load[j * rank + b] = sd * box.sign[j] * out.limits.scale[j]
    if rank == 1:
        return centre_factors(&out.limits, &out.centre, 1)
    if rank == 2:
        return centre_factors(&out.limits, &out.centre, 2)
    return centre_factors(&out.limits, &out.centre, 3)


cdef inline int first_rule(Integral* integral, int rule, double nodes_per_sharpness) noexcept nogil:
    """Nodes that straddle a steep limit can agree with each other and still be wrong."""
    while (
        rule < integral.rules.count
        and not integral.rules.items[rule].order >= nodes_per_sharpness * integral.limits.sharpness
    ):
        rule += 1
    return rule


cdef double by_rule(Workspace* work, Integral* integral, int index, bint slopes) noexcept nogil:
    cdef Rule* rule = &integral.rules.items[index]
    cdef Limits* limits = &integral.limits
    cdef size_t mark = work.used
    cdef double logprob
    if integral.is_chain:
        logprob = chain_logprob(work, &integral.box, limits, &integral.chain, rule, slopes)
    elif limits.rank == 1:
        logprob = factor_logprob(work, &integral.box, limits, &integral.centre, rule, slopes, 1)
    elif limits.rank == 2:
        logprob = factor_logprob(work, &integral.box, limits, &integral.centre, rule, slopes, 2)
    else:
        logprob = factor_logprob(work, &integral.box, limits, &integral.centre, rule, slopes, 3)
    work.used = mark
    return logprob


cdef Estimate by_lattice(
    Workspace* work, Integral* integral, int level, double tolerance, bint slopes,
    int last_level=LATTICE_LEVELS,
) noexcept nogil:
    last_level = min(last_level, affordable_level(integral.box.size, 8e9))
    cdef LatticeRequest request = LatticeRequest(
        level, last_level, tolerance, integral.seed, slopes, NULL
    )
    cdef size_t mark = work.used
    cdef Estimate estimate = lattice_logprob(work, &integral.box, &integral.steps, &request)
    work.used = mark
    integral.error = estimate.error
    return estimate


cdef inline bint open_integral(Workspace* work, Law* law, Integral* out, bint try_rules) noexcept nogil:
    """`out` comes with its rules, seed and room for an order."""
    cdef Py_ssize_t j
    cdef Box* box = &out.box
    out.box = open_box(work, law.count)
    if work.exhausted:
        return False
    for j in range(law.count):
        add_variable(box, j, law.lower[law.rows[j]], law.upper[law.rows[j]], law.mean[j])
    gather_covariance(box, law.cov, law.stride)
    out.exact, out.is_chain, out.error = box.size <= 1 or law.independent, law.is_markov, 0
    try_rules &= out.rules.count > 0 and (law.is_markov or 0 < law.rank <= MAX_RANK)
    out.centred = try_rules and not out.exact and centre_rule(work, law, out)
    for j in range(box.size):
        box.cov[j * box.size + j] += law.noise[box.source[j]]
    return not work.exhausted


cdef double follow_plan(Workspace* work, Integral* integral, int plan, bint slopes) noexcept nogil:
    cdef short* order = integral.order
    if integral.exact:
        return independent_logprob(&integral.box)
    if plan >= 0:
        if integral.centred and first_rule(integral, plan, 1) < integral.rules.count:
            return by_rule(work, integral, first_rule(integral, plan, 1), slopes)
        order = <short*>take(work, integral.box.size)
    if work.exhausted or not prepare_recursion(work, &integral.box, order, plan >= 0, &integral.steps):
        return NAN
    return by_lattice(work, integral, STAND_IN_LEVEL if plan >= 0 else -plan, INFINITY, slopes).logprob


cdef int revise_plan(
    Workspace* work, Integral* integral, int plan, double rule_tolerance, double lattice_tolerance,
    int last_level, double* error,
) noexcept nogil:
    """The cheapest plan within tolerance, with its estimated error."""
    cdef int rule, last_rule = integral.rules.count - 1
    cdef double value, finer, steepness, gap = 0
    cdef bint has_rule_below
    error[0] = NAN
    # A correction makes up for a rough lattice once, where a fine one would cost at every step.
    lattice_tolerance *= max(1, integral.box.size / <double>SHORT_BOX)
    while integral.is_chain and integral.box.size <= SHORT_BOX and last_rule > 0 and (
        integral.rules.items[last_rule].order > SHORT_CHAIN_NODES
    ):
        last_rule -= 1
    if integral.centred:
        rule = first_rule(integral, max(plan, 0), 2.5)
        rule = min(rule, max(last_rule - 1, first_rule(integral, 0, 2.5)))
        # Each derivative in the covariance multiplies a rule's error by the sharpness, and the
        # standard errors need two. A score is also what is left of terms as large as the signal.
        steepness = max(integral.signal, integral.limits.sharpness * integral.limits.sharpness)
        # With one effect nodes are cheap, and the fewest can give the value but not its curvature.
        # So the rule below is only a first check.
        has_rule_below = integral.limits.rank == 1 and not integral.is_chain
        rule = max(rule, <int>has_rule_below)
        if rule < last_rule:
            finer = by_rule(work, integral, rule, False)
            if has_rule_below:
                gap = fabs(finer - by_rule(work, integral, rule - 1, False))
        while rule < last_rule:
            value, finer = finer, by_rule(work, integral, rule + 1, False)
            # Doubled, since the finer rule has an error of its own. Two rules may agree by chance,
            # but the error seldom falls more than tenfold from one gap to the next.
            error[0] = 2 * max(fabs(finer - value), 0.1 * gap)
            gap = fabs(finer - value)
            if error[0] * steepness <= rule_tolerance * (10 if rule + 1 == last_rule else 1):
                return rule
            rule += 1
    if not prepare_recursion(work, &integral.box, integral.order, True, &integral.steps):
        return 0
    plan = by_lattice(work, integral, FIRST_LEVEL, lattice_tolerance, False, last_level).level
    error[0] = integral.error
    # Fewer points than it takes to estimate the error may be enough.
    while ROUGHEST_LEVEL < plan <= FIRST_LEVEL and 2 * error[0] < lattice_tolerance:
        plan, error[0] = plan - 1, 2 * error[0]
    return -plan


cdef inline double run_revised(
    Workspace* work, Integral* integral, int plan, bint slopes
) noexcept nogil:
    if integral.exact:
        return independent_logprob(&integral.box)
    if plan >= 0:
        return by_rule(work, integral, plan, slopes)
    return by_lattice(work, integral, -plan, INFINITY, slopes).logprob
