# A nonlinear or generalised model over ranges of subjects, as Python calls it.

cdef class LatentKernel:
    """Borrows arrays whose shapes mixed.likelihood.integrated_evaluator has already checked."""

    cdef Model model
    cdef list arrays

    def __init__(
        self, Curves curves not None, Curves plain not None, str family, int link,
        const double[::1] lower, const double[::1] upper, const double[::1] trials,
        const int32_t[:, ::1] places,
        Py_ssize_t n_params, const int64_t[:, ::1] entries, const uint64_t[::1] seeds,
        signed char[::1] plans, double[:, ::1] memory, rules, bint has_written_rows, int extra_steps,
    ):
        cdef Model* model = &self.model
        cdef const double[:, ::1] table
        cdef Py_ssize_t k
        self.arrays = [(curves, plain), lower, upper, trials, places, entries, seeds, plans, memory]
        self.arrays.append(rules)
        model.plain = &plain.design
        model.design, model.family, model.link = &curves.design, family_named(family), link
        model.lower, model.upper, model.trials = &lower[0], &upper[0], &trials[0]
        model.places, model.n_params = &places[0, 0], n_params
        model.n_entries, model.entries = entries.shape[0], &entries[0, 0]
        model.has_written_rows, model.extra_steps = has_written_rows, extra_steps
        model.may_have_modes = family == "continuous"
        model.seeds, model.plans = &seeds[0], &plans[0]
        model.memory, model.memory_width = &memory[0, 0], memory.shape[1]
        model.n_rules = min(len(rules), MAX_RULES)
        for k in range(model.n_rules):
            table = rules[k]
            model.rules[k] = Rule(table.shape[1] // LANES, &table[0, 0])

    def evaluate(
        self, const double[::1] params, const double[::1] table, const int64_t[::1] edges,
        const double[::1] weights, double rule_tolerance, double lattice_tolerance, int wanted,
        double[::1] values, double[:, ::1] sums, Py_ssize_t first_chunk, Py_ssize_t last_chunk,
        int[::1] stop,
    ):
        """Fills each chunk's row of `sums`, and each subject's value."""
        cdef Model model = self.model
        cdef Py_ssize_t chunk, index, stride = vectors_for(model.n_params) * LANES
        cdef double weight
        cdef bint is_lost = False
        cdef double* total
        cdef double* score = <double*>calloc(2 * stride, sizeof(double))
        cdef Request request = Request(wanted, rule_tolerance, lattice_tolerance, score, score + stride)
        cdef Workspace work = open_workspace(&stop[0])
        if score == NULL:
            raise MemoryError
        model.table = &table[0]
        with nogil:
            for chunk in range(first_chunk, last_chunk):
                total = &sums[chunk, 0]
                for index in range(edges[chunk], edges[chunk + 1]):
                    weight = weights[index] if weights.shape[0] else 1
                    if weight == 0 or interrupted(&work.watch):
                        values[index] = 0
                    elif is_lost:
                        values[index] = NAN
                    elif lattice_tolerance > 0 >= rule_tolerance:
                        values[index] = add_correction(
                            &work, &model, &params[0], index, &request, weight, total
                        )
                    else:
                        values[index] = add_subject(
                            &work, &model, &params[0], index, &request, weight, total
                        )
                    total[LOGLIKE] += weight * values[index]
                    # Where one solve fails, the rest are slow.
                    if wanted & TOTALS_ONLY and not isfinite(total[LOGLIKE]):
                        is_lost = True
        free(score)
        finish(&work)

    def posterior(
        self, const double[::1] params, const double[::1] table, const int64_t[::1] chosen, int level,
        double[:, :, ::1] out, Py_ssize_t first, Py_ssize_t last, int[::1] stop,
    ):
        """For each chosen subject, 2^level nodes: a row for each effect, and one of log-weights."""
        cdef Model model = self.model
        cdef Py_ssize_t k
        cdef int own_level  # two modes share the nodes
        cdef Integral own
        cdef Workspace work = open_workspace(&stop[0])
        if out.shape[2] != 1 << level or out.shape[2] < 2 * BLOCK:
            raise ValueError("the room does not match the level")
        model.table = &table[0]
        with nogil:
            for k in range(first, last):
                if not (
                    open_integral(&work, &model, &params[0], chosen[k], &own)
                    and find_mode(&work, &own.subject, &own.proposal)
                ):
                    continue
                find_second_mode(&work, &own.subject, &own.proposal)
                if fit_shape(&work, &own.subject, &own.proposal, &own.tally):
                    own.tally.kept, own.tally.stride = &out[k, 0, 0], out.shape[2]
                    own_level = level - (own.proposal.shape.has_second[0] != 0)
                    by_lattice(
                        &work, &own.subject, &own.proposal, &own.tally, own_level, INFINITY, False, 0
                    )
        finish(&work)

    def moments(
        self, const double[::1] params, const double[::1] table, const int64_t[::1] chosen,
        double tolerance, Py_ssize_t n_residual, double[:, ::1] out, Py_ssize_t first,
        Py_ssize_t last, int[::1] stop,
    ):
        """For each chosen subject of a continuous family, the means that moments.pxi lists."""
        cdef Model model = self.model
        cdef Py_ssize_t k, q = model.design.n_random, n = (q + 1) * (q + 2) // 2 + n_residual
        cdef Workspace work = open_workspace(&stop[0])
        if out.shape[1] != n * (n + 1) // 2 + n_residual * n_residual:
            raise ValueError("the room does not match the effects")
        model.table = &table[0]
        with nogil:
            for k in range(first, last):
                if not find_moments(
                    &work, &model, &params[0], chosen[k], tolerance, n_residual, &out[k, 0]
                ):
                    out[k, 0] = NAN
        finish(&work)
