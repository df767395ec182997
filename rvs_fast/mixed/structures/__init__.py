"""Covariance structures, one to a file. A formula's `kind(index | id)` finds its own here."""

from rvs_fast.mixed.structures.ar import Autoregressive
from rvs_fast.mixed.structures.ar1 import Ar1, Ar1Heterogeneous
from rvs_fast.mixed.structures.base import Process
from rvs_fast.mixed.structures.cs import CompoundHeterogeneous, CompoundSymmetry
from rvs_fast.mixed.structures.dec import DampedExponential
from rvs_fast.mixed.structures.toep import Toeplitz, ToeplitzHeterogeneous
from rvs_fast.mixed.structures.us import Unstructured

PROCESSES: dict[str, type[Process]] = {
    "ar": Autoregressive,
    "dec": DampedExponential,
    "us": Unstructured,
    "cs": CompoundSymmetry,
    "csh": CompoundHeterogeneous,
    "ar1": Ar1,
    "ar1h": Ar1Heterogeneous,
    "toep": Toeplitz,
    "toeph": ToeplitzHeterogeneous,
}
