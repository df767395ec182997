"""Which vector instructions this processor and operating system can run."""

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #define RVS_HAS_AVX2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define RVS_HAS_AVX512() (RVS_HAS_AVX2() && __builtin_cpu_supports("avx512f") \\
                              && __builtin_cpu_supports("avx512dq"))
    #else
    #define RVS_HAS_AVX2() 0
    #define RVS_HAS_AVX512() 0
    #endif
    """
    bint RVS_HAS_AVX2()
    bint RVS_HAS_AVX512()


def instruction_sets():
    """From the lowest to the highest."""
    return ["scalar", "portable"] + ["avx2"] * RVS_HAS_AVX2() + ["avx512"] * RVS_HAS_AVX512()
