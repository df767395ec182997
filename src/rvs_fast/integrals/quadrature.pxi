# What the two Gauss-Hermite rules share. Given the latent Gaussian variables, censored
# values are independent, so the integrand is a product of one-dimensional "sites".

cdef enum:
    MAX_RANK = 3  # random effects; beyond this a product rule loses to the lattice
    MAX_RULES = 20
    SITE_BATCH = 32


cdef struct Rule:
    Py_ssize_t order  # nodes along one axis
    Py_ssize_t count  # all nodes, padded to whole vectors
    const double* table  # rows of `count` values; rvs_fast/kernels/rules.py has the layout


cdef struct Sites:
    # Site j is the interval (top - width, top] - load[j] . latent, in noise standard deviations.
    Py_ssize_t count
    Py_ssize_t rank
    bint two_sided
    double* top
    double* width
    double* scale  # one over the noise standard deviation
    double* load  # count by rank
    # At the centre of the rule:
    double* centred_top
    double* log_mass
    double* mean
    double* curvature
    double sharpness  # largest squared load in the rule's own units


cdef inline Sites open_sites(
    Workspace* work, Box* box, const double* noise, Py_ssize_t rank
) noexcept nogil:
    cdef Sites sites
    cdef Py_ssize_t j, count = box.size
    sites.count = count
    sites.rank = rank
    sites.two_sided = box.two_sided
    sites.sharpness = 0
    sites.top = take(work, count)
    sites.width = take(work, count)
    sites.scale = take(work, count)
    sites.load = take(work, count * rank)
    sites.centred_top = take(work, count)
    sites.log_mass = take(work, count)
    sites.mean = take(work, count)
    sites.curvature = take(work, count)
    if work.exhausted:
        return sites
    (<vec*>sites.centred_top)[vectors_for(count) - 1] = splat(0)
    (<vec*>sites.width)[vectors_for(count) - 1] = splat(1)
    for j in range(count):
        sites.scale[j] = 1 / sqrt(noise[j])
        sites.top[j] = sites.centred_top[j] = clip_limit(box.top[j] * sites.scale[j])
        sites.width[j] = box.width[j] * sites.scale[j]
    return sites


cdef void linearise_sites(Sites* sites) noexcept nogil:
    cdef Py_ssize_t v
    cdef Moments found
    for v in range(vectors_for(sites.count)):
        found = moments((<vec*>sites.centred_top)[v], (<vec*>sites.width)[v], sites.two_sided)
        (<vec*>sites.mean)[v] = found.mean
        (<vec*>sites.curvature)[v] = lost_variance(&found)
        (<vec*>sites.log_mass)[v] = log_mass(&found)


cdef struct SiteValues:
    vec* exponent
    vec* mantissa
    vec* mean
    vec* excess


cdef inline SiteValues take_site_values(Workspace* work, Py_ssize_t count) noexcept nogil:
    return SiteValues(
        <vec*>take(work, count), <vec*>take(work, count),
        <vec*>take(work, count), <vec*>take(work, count),
    )


cdef inline void evaluate_site(
    SiteValues* values, Py_ssize_t first, Py_ssize_t stop, double width, bint two_sided
) noexcept nogil:
    """The exponents hold the sites' tops on entry."""
    cdef Py_ssize_t v, at, count
    cdef Moments found
    cdef Ends ends[SITE_BATCH]
    while first < stop:
        count = min(stop - first, SITE_BATCH)
        ends_of_many(values.exponent + first, splat(width), two_sided, count, ends)
        for v in range(count):
            at = first + v
            found = moments_from(values.exponent[at], splat(width), two_sided, ends + v)
            values.exponent[at] = found.exponent
            values.mantissa[at] = found.mantissa
            values.mean[at] = found.mean
            values.excess[at] = found.excess
        first += count


cdef void evaluate_sites(Sites* sites, SiteValues* values, Py_ssize_t vectors) noexcept nogil:
    cdef Py_ssize_t j
    if not sites.two_sided:
        evaluate_site(values, 0, sites.count * vectors, INFINITY, False)
        return
    for j in range(sites.count):
        evaluate_site(values, j * vectors, (j + 1) * vectors, sites.width[j], True)


cdef inline void set_pair_slope(
    Box* box, Sites* sites, Py_ssize_t j, Py_ssize_t k, double expectation
) noexcept nogil:
    box.cov_slope[j * box.size + k] = box.cov_slope[k * box.size + j] = (
        0.5 * expectation * sites.scale[j] * sites.scale[k]
    )
