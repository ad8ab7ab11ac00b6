"""Spatial econometric models for PyMC in which the weight matrix is estimated."""

import lazy_loader
import pymc  # noqa: F401  (it resets its logger when imported, which must come before a user sets it)

# The public names are listed in __init__.pyi, and each is imported at its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
