# One subject's likelihood, by its plan. k >= 0 is the k-th Gauss-Hermite rule, centred afresh at
# each call. A negative plan stays on the remembered expansion, and awaits a finer lattice's correction:
# -k is the lattice at level k, or below the first level, rule k - 1.

cdef extern from *:
    """
    #define SOLVER_TOLERANCE 0.008
    #define SPREAD_TOLERANCE 0.1
    #define SKEWED_SHARE 0.3
    """
    # For the solver in a correction. Its error is nearly the same on both lattices, and cancels.
    const double SOLVER_TOLERANCE
    # Relative. The standard errors depend on the posterior's spread, which no correction mends.
    const double SPREAD_TOLERANCE
    # Of the tolerances, for a posterior of few effects that no rule suits. It is skewed, so its
    # lattice more often falls short than overshoots, and the subjects' errors do not cancel.
    const double SKEWED_SHARE

cdef enum:
    LIVE_ONLY = 1  # a rule tolerance from which the cheapest rule serves, unchecked
    LAST_PLANNED_LEVEL = 11  # every step pays for this lattice, and a correction pays only once
    LEAST_STOOD_IN = 3  # random effects; with fewer, a lattice is needed only where no rule suits


cdef struct Request:
    int wanted
    double rule_tolerance  # if positive, the plans are revised first
    double lattice_tolerance  # if positive alone, only a finer lattice's corrections are summed
    double* score
    double* other_score


cdef struct Integral:
    Subject subject
    Proposal proposal
    Tally tally


cdef inline bint open_integral(
    Workspace* work, Model* model, const double* params, Py_ssize_t index, Integral* out
) noexcept nogil:
    return (
        open_subject(work, model, params, index, &out.subject)
        and open_proposal(work, &out.subject, &out.proposal)
        and open_tally(work, &out.subject, &out.tally)
    )


cdef double follow_plan(Workspace* work, Integral* own, int plan, double* score) noexcept nogil:
    """Fills in the score, unless that is NULL."""
    cdef double value
    if plan > -FIRST_LEVEL:
        value = by_rule(
            work, &own.subject, &own.proposal, &own.tally, max(plan, -plan - 1), score != NULL
        )
    else:
        value = by_lattice(
            work, &own.subject, &own.proposal, &own.tally, -plan, INFINITY, score != NULL, 0
        ).logprob
    if score != NULL and not (
        isfinite(value) and find_score(work, &own.subject, &own.proposal, &own.tally, score)
    ):
        return NAN
    return value


cdef void loosen_solver(Workspace* work, Integral* own, double tolerance) noexcept nogil:
    """As far as leaves the subject's value well within the tolerance."""
    cdef double exact
    own.subject.looseness = 1
    if own.subject.curve.design.program.equations.jacobian == NULL:
        return
    exact, own.subject.looseness = follow_plan(work, own, 0, NULL), ROUGH_SOLVES
    while own.subject.looseness > 1 and not (
        fabs(follow_plan(work, own, 0, NULL) - exact) < 0.1 * tolerance
    ):
        own.subject.looseness = max(own.subject.looseness / 7, 1)


cdef int revise_plan(
    Workspace* work, Integral* own, int plan, Request* request, double* error
) noexcept nogil:
    """The cheapest plan within tolerance, and then the model's extra steps; with its error."""
    cdef int extra = own.subject.model.extra_steps
    cdef unsigned int rule, first = max(plan - extra - 1, 0)
    cdef unsigned int n_rules = max(own.subject.model.n_rules - extra, 0)
    cdef double values[MAX_RULES]
    cdef Estimate estimate
    cdef bint has_rules = plan >= 0 and n_rules > 2
    error[0], own.proposal.looseness[0] = 0, ROUGH_SOLVES if own.subject.q else 1
    if request.rule_tolerance >= LIVE_ONLY or not own.subject.q:
        return 0
    find_second_mode(work, &own.subject, &own.proposal)
    if own.proposal.shape.has_second[0]:
        has_rules = False
    loosen_solver(work, own, request.rule_tolerance)
    own.proposal.looseness[0] = own.subject.looseness
    for rule in range(first, min(n_rules, <unsigned int>MAX_RULES) if has_rules else 0):
        values[rule] = follow_plan(work, own, rule, NULL)
        if rule >= first + 2:
            # Two rules may agree by chance, so the one before must be close as well.
            error[0] = max(
                2 * fabs(values[rule] - values[rule - 1]), 0.1 * fabs(values[rule] - values[rule - 2])
            )
            if error[0] <= request.rule_tolerance and isfinite(total_of(values + rule - 2, 3)):
                return rule - 1 + extra
    error[0] = NAN
    if not fit_shape(work, &own.subject, &own.proposal, &own.tally):
        return 0
    loosen_solver(work, own, request.lattice_tolerance)
    estimate = by_lattice(
        work, &own.subject, &own.proposal, &own.tally, FIRST_LEVEL, request.lattice_tolerance, False,
        LAST_PLANNED_LEVEL,
    )
    error[0] = estimate.error / (1 << extra)  # each doubling at least halves it
    if extra or own.subject.q < LEAST_STOOD_IN or own.proposal.shape.has_second[0]:
        return -(estimate.level + extra)
    return stand_in(work, own, estimate, request.lattice_tolerance, error)


cdef double posterior_spread(Tally* tally, Py_ssize_t q) noexcept nogil:
    cdef Py_ssize_t a
    cdef double total = 0
    for a in range(q):
        total += lane_sum(tally.zz[a * (q + 1)])
    return total / mass_of(tally)


cdef int stand_in(
    Workspace* work, Integral* own, Estimate lattice, double tolerance, double* error
) noexcept nogil:
    """The plan of the cheapest rule that agrees with the lattice, or else the lattice's own.

    Where no planned lattice meets the tolerance, the correction must do all the work in any case,
    so the second rule serves."""
    cdef Model* model = own.subject.model
    cdef int rule
    cdef double gap, spread = posterior_spread(&own.tally, own.subject.q)
    for rule in range(min(model.n_rules, FIRST_LEVEL - 1)):
        if model.rules[rule].count * LANES > 1 << lattice.level:
            break
        gap = fabs(follow_plan(work, own, rule, NULL) - lattice.logprob)
        if gap + lattice.error <= 2 * tolerance and (
            fabs(posterior_spread(&own.tally, own.subject.q) / spread - 1) < SPREAD_TOLERANCE
        ):
            error[0] = gap + lattice.error
            return -rule - 1
        if rule == 1 and lattice.error > tolerance and gap < 10 * lattice.error:
            error[0] = gap + lattice.error
            return -rule - 1
    return -lattice.level


cdef double add_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t index, Request* request,
    double weight, double* total,
) noexcept nogil:
    """Returns what it adds to the log-likelihood, unweighted."""
    cdef Integral own
    cdef int plan = model.plans[index], wanted = request.wanted
    cdef bint revising = request.rule_tolerance > 0
    cdef double value, error
    cdef Py_ssize_t m = model.n_params
    if not open_integral(work, model, params, index, &own):
        return NAN
    if own.subject.q and (revising or plan >= 0 or wanted & CURVATURE):
        if not find_mode(work, &own.subject, &own.proposal):
            return NAN
        if wanted & CURVATURE:
            add_curvature(work, &own.subject, &own.proposal, weight, total)
    if revising:
        plan = revise_plan(work, &own, plan, request, &error)
        if not isfinite(error):
            return NAN
        model.plans[index] = plan
        remember(&own.subject, &own.proposal)
        total[RULE_ERROR] += weight * error * (plan >= 0)
        total[RANDOM_SQUARED_ERROR] += weight * weight * error * error * (plan < 0)
        total[RANDOM_COUNT] += weight * weight * (plan < 0)
    if plan < 0 and not open_proposal(work, &own.subject, &own.proposal):
        return NAN
    own.subject.looseness = max(own.proposal.looseness[0], 1)
    if not (
        wanted & SCORE_ERROR and plan > 0
        and isfinite(follow_plan(work, &own, plan + 1, request.other_score))
    ):
        wanted &= ~SCORE_ERROR
    value = follow_plan(work, &own, plan, request.score if wanted & SCORE else NULL)
    if wanted & SCORE and isfinite(value):
        add_score(total, wanted, weight, request.score, request.other_score, m)
    if wanted & CURVATURE and isfinite(value) and not own.subject.q:  # its one node is the latest
        add_curvature(work, &own.subject, &own.proposal, weight, total)
    return value


cdef double add_correction(
    Workspace* work, Model* model, const double* params, Py_ssize_t index, Request* request,
    double weight, double* total,
) noexcept nogil:
    """What a lattice within tolerance adds to the planned value, and to the score if wanted."""
    cdef Integral own
    cdef int plan = model.plans[index]
    cdef bint slopes = request.wanted & SCORE
    cdef double rough, tolerance = request.lattice_tolerance
    cdef Estimate fine
    if plan >= 0:
        return 0
    if not open_integral(work, model, params, index, &own):
        return NAN
    if own.subject.q < LEAST_STOOD_IN:
        tolerance *= SKEWED_SHARE
    loosen_solver(work, &own, SOLVER_TOLERANCE)
    rough = follow_plan(work, &own, plan, request.other_score if slopes else NULL)
    fine = by_lattice(
        work, &own.subject, &own.proposal, &own.tally, max(-plan, FIRST_LEVEL), tolerance, slopes,
        LAST_LEVEL,
    )
    if not isfinite(fine.logprob - rough):
        return NAN
    if slopes:
        if not find_score(work, &own.subject, &own.proposal, &own.tally, request.score):
            return NAN
        add_score(total, SCORE, weight, request.score, NULL, model.n_params)
        add_score(total, SCORE, -weight, request.other_score, NULL, model.n_params)
    total[RANDOM_SQUARED_ERROR] += weight * weight * fine.error * fine.error
    return fine.logprob - rough


cdef bint find_moments(
    Workspace* work, Model* model, const double* params, Py_ssize_t index, double tolerance,
    Py_ssize_t n_residual, double* out,
) noexcept nogil:
    """The posterior means that moments.pxi lists. A rule that has met its own tolerance gives them,
    and otherwise a lattice within this one."""
    cdef Integral own
    cdef PosteriorMoments moments
    cdef Py_ssize_t k
    cdef int plan = model.plans[index]
    cdef double value
    if not open_integral(work, model, params, index, &own):
        return False
    if plan >= 0 and not find_mode(work, &own.subject, &own.proposal):
        return False
    if not open_moments(work, &own.subject, n_residual, &moments):
        return False
    own.tally.moments, own.subject.looseness = &moments, ROUGH_SOLVES
    if plan >= 0:
        value = follow_plan(work, &own, min(plan + 1, model.n_rules - 1), NULL)
    else:
        value = by_lattice(
            work, &own.subject, &own.proposal, &own.tally, FIRST_LEVEL, tolerance, False, LAST_LEVEL
        ).logprob
    for k in range(moments.size):
        out[k] = lane_sum(moments.sums[k]) / lane_sum(moments.sums[0])
    return isfinite(value)
