"""Shrunken regressions, the numerics of an unrestricted W: closed-form updates and Gibbs draws."""
