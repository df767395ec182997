# The families, by the names that rvs_fast/mixed/families gives.

cdef Family family_named(str name) except *:
    if name == "continuous":
        return Family(prepare_continuous, continuous_density)
    if name == "binomial":
        return Family(prepare_binomial, binomial_density)
    if name == "count":
        return Family(prepare_count, count_density)
    if name == "ordinal":
        return Family(prepare_ordinal, ordinal_density)
    raise ValueError(f"no family is called {name}")
