"""Many fits at once: replications of an experiment, and rolling windows."""
