"""The questions put to a problem or a fit: sensitivities, covariances, intervals and checks."""
