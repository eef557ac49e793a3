"""Fitting a simulation, with finite differences evaluated by Dask. Needs the extra `dask`."""

import numpy as np
from dask.distributed import Client, LocalCluster
from scipy.linalg import expm

from scipy_ipm import minimize

TIMES = np.linspace(0.5, 8, 12)
TRUE_RATES = np.array([0.9, 0.4, 0.15])


def simulate(rates):
    """The concentrations in the reactions A -> B <-> C. Imagine a slow simulation."""
    ab, bc, cb = rates
    generator = np.array([[-ab, 0, 0], [ab, -bc, cb], [0, bc, -cb]])
    return np.array([expm(t * generator)[:, 0] for t in TIMES])


def misfit(rates, measured):
    return np.sum((simulate(rates) - measured) ** 2)


if __name__ == "__main__":
    # To use more than one machine, give Client the address of a scheduler instead.
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        result = minimize(
            misfit,
            [0.5, 0.5, 0.5],
            args=(simulate(TRUE_RATES),),
            bounds=[(0, 2)] * 3,
            options={"workers": client.map},
        )
    assert result.success
    assert np.allclose(result.x, TRUE_RATES, atol=1e-4)
    print("rates:", result.x.round(4), "from", result.nfev, "simulations")
