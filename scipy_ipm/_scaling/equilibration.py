"""Curtis and Reid's scaling: scales for the variables that make each function's terms alike."""

from typing import NamedTuple

import numpy as np

from .._numbers import Array

SWEEPS = 12
PLAIN_SWEEPS = 4
MISFIT = 2.0  # Decades, beyond which a term loses most of its weight.
# Decades below its function's greatest, at which a trusted term is taken for zero. A product with
# a variable that was moved just off its bound is that small.
NEGLIGIBLE_DECADES = 9.5
UNTRUSTED = 1e-6
LEAST_WEIGHT = 1e-2  # Of all the terms of a variable, for it to pass on its scale.


class Terms(NamedTuple):
    """Each says that `coefficient * scale ** power` is about the size of its function.

    The function -1 and the variable -1 have size 1, and so anchor the others.
    """

    function: Array | int
    variable: Array | int
    coefficient: Array
    power: float = 1.0
    weight: Array | float = 1.0


def equilibrate(kinds: list[Terms], first: Array, is_open: Array, is_trusted: Array) -> Array:
    """Fit the scales that are open, by least squares on the logarithms.

    Trust spreads outwards from the trusted scales, so that a wild first guess misleads no other.
    Terms far from the fit, such as derivatives that happen to be small, lose their weight.
    """
    parts = zip(*(np.broadcast_arrays(*kind) for kind in kinds), strict=True)
    rows, columns, values, powers, given = map(np.concatenate, parts)
    logs = np.log10(values)
    is_used = np.isfinite(logs)
    rows, columns, logs, powers, given = (a[is_used] for a in (rows, columns, logs, powers, given))
    rows, columns, count = rows + 1, columns + 1, len(first) + 1

    scales, is_open = np.log10(np.append(1.0, first)), np.append(False, is_open)
    trust = np.where(np.append(True, is_trusted), 1.0, UNTRUSTED)
    terms, greatest = logs + powers * scales[columns], np.full(rows.max() + 1, -np.inf)
    is_entry = (rows > 0) & (columns > 0)
    np.maximum.at(greatest, rows[is_entry], terms[is_entry])
    is_negligible = is_entry & (trust[columns] == 1) & (terms < greatest[rows] - NEGLIGIBLE_DECADES)
    weights = given = given * ~is_negligible
    for sweep in range(SWEEPS):
        terms, trusted = logs + powers * scales[columns], weights * trust[columns]
        totals = np.bincount(rows, trusted)
        functions = np.bincount(rows, trusted * terms) / (totals + 1e-300)
        functions[0], totals[0] = 0.0, 1.0
        misfit, trusted = functions[rows] - terms, weights * np.minimum(totals, 1.0)[rows]
        totals = np.bincount(columns, trusted * powers**2, count)
        scales += (
            is_open * np.bincount(columns, trusted * powers * misfit, count) / (totals + 1e-300)
        )
        trust = np.maximum(trust, np.minimum(totals, 1.0) * (totals > LEAST_WEIGHT))
        if sweep >= PLAIN_SWEEPS:
            weights = given / (1 + (misfit / MISFIT) ** 2) ** 2
    return 10 ** scales[1:]
