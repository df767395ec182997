"""Fast maximum likelihood by robust-variance scoring."""

from pkgutil import extend_path

# Python started in the checkout finds this folder first; the compiled modules are installed.
__path__ = extend_path(__path__, __name__)

from rvs_fast.errors import AccuracyWarning, InputError
from rvs_fast.inference.result import Result
from rvs_fast.mvn import mvn_logprob
from rvs_fast.optimize.maximize import maximize
