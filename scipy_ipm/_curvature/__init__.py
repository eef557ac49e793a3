"""The Hessian of the Lagrangian."""
