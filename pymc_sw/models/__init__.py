"""The builders: a formula, a table and a kind of W become a plain ``pm.Model``."""
