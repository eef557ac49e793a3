"""Exact derivatives from JAX, for the shape of a hanging chain. Needs the extra `jax`."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import NonlinearConstraint

from scipy_ipm import check_derivatives, minimize

jax.config.update("jax_enable_x64", True)  # JAX's default precision is too low for gtol=1e-8.
LINKS, LENGTH = 20, 1.5


def energy(x):
    return x.reshape(-1, 2)[:, 1].sum()


def squared_lengths(x):
    joints = jnp.vstack([jnp.array([0.0, 0.0]), x.reshape(-1, 2), jnp.array([1.0, 0.0])])
    return (jnp.diff(joints, axis=0) ** 2).sum(axis=1)


links = NonlinearConstraint(
    jax.jit(squared_lengths),
    -np.inf,
    (LENGTH / LINKS) ** 2,
    jac=jax.jit(jax.jacobian(squared_lengths)),
    hess=jax.jit(jax.hessian(lambda x, v: v @ squared_lengths(x))),
)
problem = {
    "fun": jax.jit(energy),
    "x0": jnp.zeros(2 * (LINKS - 1)),
    "jac": jax.jit(jax.grad(energy)),
    "hess": jax.jit(jax.hessian(energy)),
    "constraints": links,
}
assert check_derivatives(**problem)

result = minimize(**problem)
assert result.success
sag = -result.x[1::2].min()
assert abs(sag - 0.503) < 0.005  # That of a catenary of this length.
print(f"The chain sags by {sag:.4f}, found in {result.nit} iterations.")
