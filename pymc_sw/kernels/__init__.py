"""Compiled numerics: functions of arrays and a generator, which know nothing of PyMC."""
