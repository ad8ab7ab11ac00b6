"""What follows a fit and needs the model too: prediction, pointwise log-likelihoods, residual checks."""
