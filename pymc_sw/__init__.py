"""Spatial econometric models for PyMC in which the weight matrix is estimated."""
