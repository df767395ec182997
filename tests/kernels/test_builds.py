import numpy as np
import pytest
from studies import censor, fixed_columns, simulate

import rvs_fast as rvs

DATA = simulate(25, (1, 14), D=[[0.6, -0.1], [-0.1, 0.15]], ar=(0.5, 1.0))


def model(n_random, has_ar):
    Z = np.vander(DATA.t, n_random, increasing=True) if n_random else None
    return rvs.CensoredLMM.from_arrays(
        *censor(DATA.y), fixed_columns(DATA), DATA.id, Z, DATA.t if has_ar else None
    )


@pytest.mark.parametrize(("n_random", "has_ar"), [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (1, 1)])
def test_every_build_agrees_with_the_scalar_one(every_build, monkeypatch, n_random, has_ar):
    triangle = np.diag([0.5, 0.1, 0.01][:n_random])[np.tril_indices(n_random)]
    params = [3, -0.5, 0.5, *triangle, *[0.5, 1.0] * has_ar, 0.5]
    built = model(n_random, has_ar)
    values, scores = built.loglike(params), built.score(params)
    monkeypatch.setenv("RVS_FAST_SIMD", "scalar")
    np.testing.assert_allclose(values, built.loglike(params), atol=1e-9)
    np.testing.assert_allclose(scores, built.score(params), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("n_random", "has_ar"), [(2, 0), (0, 1), (1, 1)])
def test_every_build_fits_and_predicts(every_build, n_random, has_ar):
    analytic, differenced = (
        model(n_random, has_ar).fit(scores=kind) for kind in ("analytic", "differences")
    )
    assert analytic.converged
    assert analytic.loglike == pytest.approx(differenced.loglike, abs=0.005)
    assert np.isfinite(analytic.residuals()).all()
    assert np.isfinite(analytic.predict(by="subject")).all(axis=None)


def test_the_variable_caps_the_instruction_set(every_build, monkeypatch):
    assert rvs.instruction_set() == every_build
    monkeypatch.setenv("RVS_FAST_SIMD", "sse9")
    with pytest.raises(rvs.InputError, match="RVS_FAST_SIMD"):
        rvs.instruction_set()


def test_a_build_that_fails_its_check_is_passed_over(monkeypatch):
    from rvs_fast.kernels import backend, selfcheck

    best, answers = backend.instruction_set(), selfcheck.answers
    monkeypatch.setattr(backend, "CHECKED", (best,))
    assert backend._capped.__wrapped__(best) == best
    wrong = iter([1.001, 1])
    monkeypatch.setattr(selfcheck, "answers", lambda *modules: answers(*modules) * next(wrong))
    with pytest.warns(rvs.AccuracyWarning, match="failed their check"):
        assert backend._capped.__wrapped__(best) != best
