"""Fitting: MCMC with the library's steps, and variational approximations."""
