"""Exact derivatives from JAX, for the shape of a hanging chain. Needs the extra `jax`."""

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import NonlinearConstraint

from scipy_ipm import minimize

LINKS, LENGTH = 500, 1.5


def energy(x):
    return x.reshape(-1, 2)[:, 1].mean()


def stretches(x):
    """The squared length of each link, as a fraction of its maximum."""
    joints = jnp.vstack([jnp.array([0.0, 0.0]), x.reshape(-1, 2), jnp.array([1.0, 0.0])])
    return (jnp.diff(joints, axis=0) ** 2).sum(axis=1) / (LENGTH / LINKS) ** 2


straight = np.linspace([0, 0], [1, 0], LINKS + 1)[1:-1]
result = minimize(
    energy,
    straight.ravel(),
    constraints=NonlinearConstraint(stretches, -np.inf, 1),
    options={"autodiff": "jax"},
)
assert result.success
assert sparse.issparse(result.constr_jac[0])  # The pattern was found from the code.
sag = -result.x[1::2].min()
assert abs(sag - 0.503) < 0.001  # The sag of a catenary of this length.
print(f"The chain sags by {sag:.4f}, found in {result.nit} iterations.")
