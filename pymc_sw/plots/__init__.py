"""Plots. They read only results, and take and return matplotlib axes."""
