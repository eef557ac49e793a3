"""Calls whose results are stored with each release. Run this file to store the installed one's."""

import pickle
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

CALLS = {
    "differenced": {
        "fun": lambda x: (x[0] - 3) ** 2 + (x[1] - 4) ** 2,
        "x0": [0.5, 0.5],
        "bounds": [(0, None), (0, 9)],
        "constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x},
    },
    "sparse": {
        "fun": lambda x: x @ x / 2,
        "x0": np.ones(150),
        "jac": lambda x: x,
        "hess": lambda x: sparse.eye_array(150),
        "bounds": Bounds(-1, 2),
        "constraints": LinearConstraint(sparse.eye_array(30, 150), 0.5),
        "method": "ipm-tr",
    },
    "unconstrained": {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der, "method": "nitro"},
    "infeasible": {
        "fun": lambda x: x[1],
        "x0": [0.0, 1.0],
        "constraints": [NonlinearConstraint(lambda x: x @ x, 0, 1), LinearConstraint([1, 0], 2)],
        "method": "pdpb",
    },
}

if __name__ == "__main__":
    import scipy_ipm

    results = {name: scipy_ipm.minimize(**call) for name, call in CALLS.items()}
    path = Path(__file__).with_name(f"results-{scipy_ipm.__version__}.pickle")
    path.write_bytes(pickle.dumps(results, protocol=4))
