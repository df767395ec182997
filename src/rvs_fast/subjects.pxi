# The mixed model's likelihood over a range of subjects.

cdef struct Model:
    Data data
    Rules rules
    const uint64_t* seeds
    signed char* plans
    short* orders


cdef enum:
    # The head of a chunk's sums. Scores, their errors and their outer products follow.
    LOGLIKE = 0
    RULE_ERROR = 1
    LATTICE_SQUARED_ERROR = 2
    HEAD = 3


cdef inline bint open_subject(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, bint try_rules,
    Filter* result, Integral* integral,
) noexcept nogil:
    reset_workspace(work)
    integral.rules = &model.rules
    integral.seed = model.seeds[subject]
    integral.order = model.orders + model.data.starts[subject]
    return (
        filter_subject(work, &model.data, params, subject, result)
        and prepare_integral(work, &model.data, result, integral, try_rules)
    )


cdef double planned_loglike(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject, double* score
) noexcept nogil:
    cdef Filter result
    cdef Integral integral
    cdef int plan = model.plans[subject]
    cdef double logprob
    if not open_subject(work, model, params, subject, plan >= 0, &result, &integral):
        return NAN
    logprob = follow_plan(work, &integral, plan, score != NULL)
    if score != NULL and not (
        isfinite(logprob) and score_subject(work, &model.data, params, &result, &integral.box, score)
    ):
        return NAN
    return result.loglike + logprob


cdef double revised_loglike(
    Workspace* work, Model* model, const double* params, Py_ssize_t subject,
    double rule_tolerance, double lattice_tolerance, double* error, double* score,
    double* other_score,
) noexcept nogil:
    """`other_score` comes from the neighbouring rule; the difference is the score's error."""
    cdef Filter result
    cdef Integral integral
    cdef int plan = 0
    cdef double logprob
    error[0] = 0
    if not open_subject(work, model, params, subject, True, &result, &integral):
        return NAN
    if not integral.exact:
        plan = revise_plan(
            work, &integral, model.plans[subject], rule_tolerance, lattice_tolerance, error
        )
        if not isfinite(error[0]):
            return NAN
        model.plans[subject] = plan
    if other_score != NULL and not (
        isfinite(run_revised(work, &integral, plan + 1, True))
        and score_subject(work, &model.data, params, &result, &integral.box, other_score)
    ):
        return NAN
    logprob = run_revised(work, &integral, plan, score != NULL)
    if score != NULL and not (
        isfinite(logprob) and score_subject(work, &model.data, params, &result, &integral.box, score)
    ):
        return NAN
    return result.loglike + logprob


cdef inline double run_revised(
    Workspace* work, Integral* integral, int plan, bint slopes
) noexcept nogil:
    if integral.exact:
        return independent_logprob(&integral.box)
    if plan >= 0:
        return by_rule(work, integral, plan, slopes)
    return by_lattice(work, integral, -plan, INFINITY, slopes).logprob


cdef struct Context:
    Model* model
    Workspace work


cdef double context_loglike(const double* params, int64_t subject, void* data) noexcept nogil:
    cdef Context* context = <Context*>data
    return planned_loglike(&context.work, context.model, params, subject, NULL)


cdef int finish(Workspace* work) except -1:
    close_workspace(work)
    raise_pending()
    if work.exhausted:
        raise MemoryError("not enough memory for one integral's working arrays")
    return 0


cdef class Callback:
    """The likelihood as a function pointer, with one thread's workspace."""

    cdef Context context
    cdef object owner
    cdef int[::1] stop

    def __enter__(self):
        return <size_t>&context_loglike, <size_t>&self.context

    def __exit__(self, kind, error, traceback):
        finish(&self.context.work)


cdef class Subjects:
    """Borrows arrays whose shapes rvs_fast.model.objective has already checked."""

    cdef Model model
    cdef list arrays

    def __init__(
        self, const int64_t[::1] starts, const double[::1] lower, const double[::1] upper,
        const double[:, ::1] fixed, const double[:, ::1] latent, const double[::1] gap,
        const int32_t[::1] noise_group, Py_ssize_t n_noise, const uint64_t[::1] seeds,
        signed char[::1] plans, short[::1] orders, rules,
    ):
        cdef Data* data = &self.model.data
        cdef const double[:, ::1] table
        cdef Py_ssize_t k, has_ar = gap.shape[0] > 0
        self.arrays = [starts, lower, upper, fixed, latent, gap, noise_group, seeds, plans, orders]
        data.n_fixed, data.n_state = fixed.shape[1], latent.shape[1]
        data.n_random = data.n_state - has_ar
        data.first_noise = data.n_fixed + data.n_random * (data.n_random + 1) // 2 + 2 * has_ar
        data.n_params = data.first_noise + n_noise
        data.starts, data.lower, data.upper = &starts[0], &lower[0], &upper[0]
        data.fixed, data.latent, data.gap = &fixed[0, 0], &latent[0, 0], &gap[0]
        data.noise_group = &noise_group[0] if noise_group.shape[0] else NULL
        self.model.seeds, self.model.plans, self.model.orders = &seeds[0], &plans[0], &orders[0]
        self.model.rules.count = min(len(rules), MAX_RULES)
        for k in range(self.model.rules.count):
            order, table = rules[k]
            self.arrays.append(table)
            self.model.rules.items[k] = Rule(order, table.shape[1], &table[0, 0])

    def callback(self, int[::1] stop):
        cdef Callback made = Callback.__new__(Callback)
        made.owner, made.stop = self, stop
        made.context.model = &self.model
        made.context.work = open_workspace(&stop[0])
        return made

    def evaluate(
        self, const double[::1] params, const int64_t[::1] edges, const double[::1] weights,
        double rule_tolerance, double lattice_tolerance, int detail, double[::1] values,
        double[:, ::1] sums, Py_ssize_t first_chunk, Py_ssize_t last_chunk, int[::1] stop,
    ):
        """Fill each chunk's row of `sums`; positive tolerances revise the plans first.

        Detail 0 gives values, 1 adds scores, and 2 adds the scores' errors to a revision.
        """
        cdef Py_ssize_t chunk, subject, a, b, m = self.model.data.n_params
        cdef double value, weight, error = 0
        cdef double* total
        cdef double* score = <double*>calloc(2 * m, sizeof(double))
        cdef Workspace work = open_workspace(&stop[0])
        if score == NULL:
            raise MemoryError
        with nogil:
            for chunk in range(first_chunk, last_chunk):
                total = &sums[chunk, 0]
                for subject in range(edges[chunk], edges[chunk + 1]):
                    weight = weights[subject] if weights.shape[0] else 1
                    if weight == 0 or interrupted(&work.watch):
                        values[subject] = 0
                        continue
                    if rule_tolerance > 0:
                        value = revised_loglike(
                            &work, &self.model, &params[0], subject, rule_tolerance,
                            lattice_tolerance, &error, score if detail else NULL,
                            score + m if detail > 1 else NULL,
                        )
                        if self.model.plans[subject] >= 0:
                            total[RULE_ERROR] += weight * error
                        else:
                            total[LATTICE_SQUARED_ERROR] += weight * weight * error * error
                    else:
                        value = planned_loglike(
                            &work, &self.model, &params[0], subject, score if detail else NULL
                        )
                    values[subject] = value
                    total[LOGLIKE] += weight * value
                    for a in range(m if detail else 0):
                        total[HEAD + a] += weight * score[a]
                        if detail > 1:
                            total[HEAD + m + a] += weight * (score[a] - score[m + a])
                        for b in range(a + 1):
                            total[HEAD + (2 + a) * m + b] += weight * score[a] * score[b]
        free(score)
        finish(&work)

    def describe_rows(
        self, const double[::1] params, const int64_t[::1] edges, bint draw, double[:, ::1] out,
        Py_ssize_t first_chunk, Py_ssize_t last_chunk, int[::1] stop,
    ):
        """A measured row gets its standardised innovation. A hidden row gets its mean and
        variance given the subject's data, or with `draw` one joint random value."""
        cdef Py_ssize_t subject
        cdef Workspace work = open_workspace(&stop[0])
        with nogil:
            for subject in range(edges[first_chunk], edges[last_chunk]):
                if interrupted(&work.watch):
                    break
                describe_subject(&work, &self.model, &params[0], subject, draw, &out[0, 0])
        finish(&work)
