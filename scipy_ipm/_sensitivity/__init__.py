"""The questions that users put to a result: sensitivities, covariances and intervals."""
