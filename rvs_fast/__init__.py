"""Fast maximum likelihood by robust-variance scoring, and mixed models with detection limits."""

from importlib import import_module
from pathlib import Path
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

# Python started in the checkout finds this folder first; the compiled modules are installed.
__path__ = extend_path(__path__, __name__)

from rvs_fast.engine.inference.result import Result
from rvs_fast.engine.maximize import maximize
from rvs_fast.errors import AccuracyWarning, DataWarning, InputError
from rvs_fast.kernels.backend import instruction_set
from rvs_fast.kernels.mvn import mvn_logprob

if TYPE_CHECKING:
    from rvs_fast.data.files.opening import read_table
    from rvs_fast.models.fit import Fit
    from rvs_fast.models.generalized import GeneralizedMM
    from rvs_fast.models.lmm import CensoredLMM
    from rvs_fast.models.loading import load
    from rvs_fast.models.nonlinear import NonlinearMM
    from rvs_fast.models.screening import fit_many
    from rvs_fast.models.simulation import simulate_paper

__all__ = [
    "AccuracyWarning",
    "CensoredLMM",
    "DataWarning",
    "Fit",
    "GeneralizedMM",
    "InputError",
    "NonlinearMM",
    "Result",
    "fit_many",
    "get_include",
    "instruction_set",
    "load",
    "maximize",
    "mvn_logprob",
    "read_table",
    "simulate_paper",
]

# Importing the model, and pandas behind some of it, takes longer than a fit.
_ON_FIRST_USE = {
    "CensoredLMM": "models.lmm",
    "Fit": "models.fit",
    "GeneralizedMM": "models.generalized",
    "NonlinearMM": "models.nonlinear",
    "fit_many": "models.screening",
    "load": "models.loading",
    "read_table": "data.files.opening",
    "simulate_paper": "models.simulation",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in _ON_FIRST_USE:
        return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def get_include() -> str:
    """Finds the declarations for `from rvs_fast.api cimport ...`.

    Returns
    -------
    str
        The folder to add to Cython's include path.
    """
    installed = Path(import_module(f"{__name__}.api").__file__ or "").parent / "include"
    # An editable build leaves the declarations in the checkout.
    return str(installed if installed.is_dir() else Path(__file__).parents[1] / "src")
