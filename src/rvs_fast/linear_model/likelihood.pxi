# One subject's likelihood: the measured rows' density, times the censored ones' probability.

cdef enum:
    # The most points in a planned lattice, times its tolerance: ten times the usual. Every step pays
    # for them, and a correction makes up the rest once.
    PLANNED_POINTS = 25
    # The same for a correction, for each censored value. An integrand that needs more has steps, as
    # when a covariance is all but singular. The error that is left is reported.
    CORRECTING_POINTS = 8


cdef struct Model:
    Data data
    Rules rules
    const uint64_t* seeds
    signed char* plans
    short* orders


cdef struct Request:
    int wanted
    double rule_tolerance  # if positive, the plans are revised first
    double lattice_tolerance  # if positive alone, only a finer lattice's corrections are summed
    double* score
    double* other_score


cdef inline bint open_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, bint try_rules,
    Gaussian* gaussian, Integral* integral,
) noexcept nogil:
    integral.rules = &model.rules
    integral.seed = model.seeds[subject]
    integral.order = model.orders + model.data.starts[subject]
    return condition(work, &model.data, params, subject, gaussian) and open_integral(
        work, &gaussian.found.law, integral, try_rules
    )


cdef double add_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, Request* request,
    double weight, double* total,
) noexcept nogil:
    """Returns what it adds to the log-likelihood, unweighted."""
    cdef Gaussian own
    cdef Integral integral
    cdef Data* data = &model.data
    cdef int last_level, plan = model.plans[subject], wanted = request.wanted
    cdef bint revising = request.rule_tolerance > 0, slopes = wanted & SCORE
    cdef double logprob, lattice_tolerance, error = 0
    if not open_subject(work, model, params, subject, revising or plan >= 0, &own, &integral):
        return NAN
    if revising and not integral.exact:
        # Copies of a subject would have lattices of their own, whose errors would partly cancel.
        lattice_tolerance = request.lattice_tolerance / sqrt(max(weight, 1))
        last_level = <int>log2(PLANNED_POINTS / request.lattice_tolerance)
        plan = revise_plan(
            work, &integral, plan, request.rule_tolerance, lattice_tolerance, last_level, &error
        )
        if not isfinite(error):
            return NAN
        model.plans[subject] = plan
        total[RULE_ERROR] += weight * error * (plan >= 0)
        total[RANDOM_SQUARED_ERROR] += weight * weight * error * error * (plan < 0)
        total[RANDOM_COUNT] += weight * weight * (plan < 0)
    if integral.exact or plan < 0:
        wanted &= ~SCORE_ERROR
    if wanted & SCORE_ERROR and not (
        isfinite(run_revised(work, &integral, plan + 1, True))
        and score_subject(work, data, params, &own, &integral.box, request.other_score)
    ):
        return NAN
    if revising:
        plan += plan >= 0 and wanted & NEXT_RULE != 0
        logprob = run_revised(work, &integral, plan, slopes)
    else:
        logprob = follow_plan(work, &integral, plan, slopes)
    if slopes:
        if not (
            isfinite(logprob) and score_subject(work, data, params, &own, &integral.box, request.score)
        ):
            return NAN
        add_score(total, wanted, weight, request.score, request.other_score, data.n_params)
    if wanted & CURVATURE:
        total += HEAD + (2 + data.n_params) * vectors_for(data.n_params) * LANES
        add_curvature(work, data, params, &own, &integral.box, weight, total)
    return own.found.loglike + logprob


cdef double add_correction(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, Request* request,
    double weight, double* total,
) noexcept nogil:
    """What a lattice within tolerance adds to the planned one's value, and to its score if wanted."""
    cdef Gaussian own
    cdef Integral integral
    cdef Data* data = &model.data
    cdef int last_level, plan = model.plans[subject]
    cdef bint slopes = request.wanted & SCORE
    cdef double rough, fine
    if plan >= 0:
        return 0
    if not open_subject(work, model, params, subject, False, &own, &integral):
        return NAN
    rough = follow_plan(work, &integral, plan, slopes)
    if not isfinite(rough):
        return NAN
    if slopes and not score_subject(work, data, params, &own, &integral.box, request.other_score):
        return NAN
    last_level = <int>log2(CORRECTING_POINTS * integral.box.size / request.lattice_tolerance)
    fine = by_lattice(
        work, &integral, max(-plan, FIRST_LEVEL), request.lattice_tolerance, slopes, last_level
    ).logprob
    if not isfinite(fine):
        return NAN
    if slopes:
        if not score_subject(work, data, params, &own, &integral.box, request.score):
            return NAN
        add_score(total, SCORE, weight, request.score, NULL, data.n_params)
        add_score(total, SCORE, -weight, request.other_score, NULL, data.n_params)
    total[RANDOM_SQUARED_ERROR] += weight * weight * integral.error * integral.error
    return fine - rough
