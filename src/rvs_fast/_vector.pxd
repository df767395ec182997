# Cython takes `vec` for a double, so it emits the operators that C applies lane by lane.
cdef extern from "vector.h" nogil:
    enum: LANES
    ctypedef double vec
    ctypedef int mask
    const double ROUNDER

    vec splat(double x)
    mask less(vec a, vec b)
    vec choose(mask where, vec yes, vec no)
    bint any_lane(mask where)
    double lane(vec x, int k)
    double lane_sum(vec x)
    vec vsqrt(vec x)
    vec vmin(vec a, vec b)
    vec vmax(vec a, vec b)
    vec vabs(vec x)
    vec power_of_two(vec shifted)
    vec binary_exponent(vec x)
