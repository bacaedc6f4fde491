"""Functions of a large generator, applied to vectors.

Uniformization sums powers of a stochastic matrix with positive weights. Where that would take too many steps,
the function is taken of the generator's projection on a shift-and-invert Krylov space, whose size does not
grow with stiffness.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from symspn.errors import UnsolvableError
from symspn.numeric.chains.krylov import Map
from symspn.numeric.markov import Floats

_LARGEST_SPACE = 150


def poisson(mean: float) -> tuple[int, Floats]:
    """The first count that matters and the chances from it on, by ratios from the mode, where logarithms cancel."""
    mode, spread = int(mean), int(38 * math.sqrt(mean)) + 170
    first = max(0, mode - spread)
    below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1] if mode else []
    chances = np.concatenate([below, [1], np.cumprod(mean / np.arange(mode + 1, mode + spread))])
    return first, chances / chances.sum()


def mixed_poisson(means: Floats, chances: Floats) -> Floats:
    """The chance of each count, for each row of chances over the means."""
    weights = np.zeros((len(chances), int(means.max() + 38 * math.sqrt(means.max())) + 172))
    for mean, chance in zip(means, chances.T, strict=True):
        first, terms = poisson(mean)
        weights[:, first : first + len(terms)] += np.outer(chance, terms)
    return weights


def beyond(chances: Floats) -> Floats:
    """The chance of more than each count."""
    return np.append(np.cumsum(chances[::-1])[::-1][1:], 0)


def projected(
    resolvent: Map,
    shift: float,
    start: Floats,
    function: Callable[[Floats], Floats],
    observe: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """f(A) · start for each function f, one row each, and their errors. `resolvent` applies (I − shift·A)⁻¹.

    `function` gives the first column of each f of a small matrix. `observe` is applied to the result.
    """
    size, norm = len(start), float(np.linalg.norm(start))
    largest = min(_LARGEST_SPACE, size, max(30, int(1.5e8 / size)))
    basis, small = np.zeros((largest + 1, size)), np.zeros((largest + 1, largest))
    basis[0], previous, best = start / (norm or 1), None, None
    for k in range(1, largest + 1):
        image = resolvent(basis[k - 1])
        length = np.linalg.norm(image)
        for _ in range(2):
            overlap = basis[:k] @ image
            image, small[:k, k - 1] = image - overlap @ basis[:k], small[:k, k - 1] + overlap
        small[k, k - 1] = np.linalg.norm(image)
        complete = k == size or not small[k, k - 1] > 1e-15 * length
        if complete or k % 6 == 0 or k == largest:
            with np.errstate(all="ignore"):
                generator = (np.eye(k) - linalg.inv(small[:k, :k] if norm else np.eye(k), check_finite=False)) / shift
                result = norm * function(generator) @ (basis[:k] if observe is None else observe(basis[:k]))
                change = (
                    np.zeros_like(result) if complete else np.abs(result - (np.inf if previous is None else previous))
                )
                share = float(
                    np.nan_to_num(change.max(axis=1) / (np.abs(result).max(axis=1) + 1e-300), nan=np.inf).max()
                )
            if best is None or share < best[0]:
                best = share, result, change
            if complete or share < 2e-14 or (best[0] < 1e-11 and share > best[0]):
                break
            previous = result
        basis[k] = image / small[k, k - 1]
    assert best is not None
    if not best[0] < 1e-7:
        raise UnsolvableError(
            f"the matrix exponential of a stiff chain of {size:,} states did not converge: it still changes by "
            f"{best[0]:.0e}. Try a smaller net, or rates less far apart"
        )
    return best[1], best[2]


def integrated_exponentials(matrix: Floats, times: Floats, most: int) -> Floats:
    """The first column of e^(tA) and of its repeated integrals: indexed by their number, the time and the row."""
    size = len(matrix)
    if len(times) <= 8:
        augmented = np.eye(size + most, k=1)
        augmented[:size], augmented[0, size : size + 1] = np.hstack([matrix, np.zeros((size, most))]), 1
        found = [linalg.expm(t * augmented)[:size, [0, *range(size, size + most)]] for t in times]
        return np.transpose(found, (2, 0, 1))
    roots, vectors = linalg.eig(matrix, check_finite=False)
    exponents = np.outer(times, np.minimum(roots.real, 0) + 1j * roots.imag)
    weights = np.linalg.solve(vectors, np.eye(size)[0])
    parts = [_phi(exponents, order) * times[:, None] ** order * weights @ vectors.T for order in range(most + 1)]
    return np.real(parts)


def _phi(z: Floats, order: int) -> Floats:
    """Σ zᵏ/(k + order)!"""
    value = np.exp(z)
    for k in range(order):
        value = (value - 1 / math.factorial(k)) / z
    series = np.polyval([1 / math.factorial(k + order) for k in range(20, -1, -1)], z)
    return np.where(np.abs(z) < 1, series, value)
