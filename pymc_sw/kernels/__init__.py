"""The samplers' numerics: functions of named arrays, which know nothing of PyMC."""
