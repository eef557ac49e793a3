"""Optimal power flow: the cheapest generation that a small AC network can carry.

Quantities are per unit. The multiplier of a bus's power balance is the price of power there.
"""

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint

from scipy_ipm import minimize

START, END = [0, 0, 1, 1, 2], [1, 2, 2, 3, 3]  # The buses that each line joins.
IMPEDANCE = np.array([0.01 + 0.08j, 0.02 + 0.1j, 0.01 + 0.06j, 0.02 + 0.09j, 0.01 + 0.05j])
RATING = np.array([1.0, 0.9, 1.0, 1.0, 1.0])
DEMAND = np.array([0, 0.4 + 0.1j, 1.3 + 0.4j, 0.9 + 0.3j])
GENERATORS, PRICE = [0, 3], np.array([20.0, 45.0])  # The cheap one is far from the demand.


def unpack(x):
    angle, magnitude, real, reactive = np.split(x, [4, 8, 10])
    return magnitude * np.exp(1j * angle), real + 1j * reactive


def line_flows(voltage):
    """The complex power that enters each line, at its start and at its end."""
    current = (voltage[START] - voltage[END]) / IMPEDANCE
    return voltage[START] * current.conj(), -voltage[END] * current.conj()


def surplus(x):
    voltage, generation = unpack(x)
    left = -DEMAND
    left[GENERATORS] += generation
    for buses, flows in zip((START, END), line_flows(voltage), strict=True):
        np.subtract.at(left, buses, flows)
    return np.r_[left.real, left.imag]


def loading(x):
    return (np.abs(line_flows(unpack(x)[0])) ** 2 / RATING**2).ravel()


result = minimize(
    lambda x: PRICE @ unpack(x)[1].real,
    x0=np.r_[np.zeros(4), np.ones(4), np.zeros(4)],
    bounds=Bounds(  # The first bus is the reference for the angles.
        np.r_[0, [-1] * 3, [0.95] * 4, 0, 0, -1, -1], np.r_[0, [1] * 3, [1.05] * 4, 3, 3, 1, 1]
    ),
    constraints=[NonlinearConstraint(surplus, 0, 0), NonlinearConstraint(loading, -np.inf, 1)],
)

prices = -result.v[0][:4]
print(f"Cost {result.fun:.2f}, generation {unpack(result.x)[1].real.round(2)}")
print("Price at each bus:", prices.round(1))

assert result.success
assert np.allclose(prices[GENERATORS], PRICE, atol=1e-3)  # Neither is at a bound.
assert np.isclose(loading(result.x).max(), 1)  # The prices differ because a line is full.
