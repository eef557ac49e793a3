"""The option `autodiff`: derivatives from JAX, filled in before the arguments are translated."""
