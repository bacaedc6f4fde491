"""Functions of a large generator, applied to vectors.

Uniformization sums powers of a stochastic matrix with positive weights. Where that would take too many steps,
the function is taken of the generator's projection on a shift-and-invert Krylov space, whose size does not
grow with stiffness.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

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
    below = np.cumprod(np.arange(mode, first, -1) / mean)[::-1] if mode else np.zeros(0)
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


@dataclass(frozen=True)
class Projection:
    """A small matrix A, given by (I − shift·A)⁻¹."""

    resolvent: Floats
    shift: float

    def exponentials(self, times: Floats, most: int) -> Floats:
        """The first column of e^(tA) and of its repeated integrals: indexed by their number, the time and the row.

        Eigenvalues keep the slow modes sharp beside fast ones; they fail only where modes nearly coincide.
        """
        size, (roots, vectors) = len(self.resolvent), linalg.eig(self.resolvent, check_finite=False)
        roots, factors = (1 - 1 / roots) / self.shift, linalg.lapack.zgetrf(vectors)[:2]
        weights = np.nan_to_num(linalg.lu_solve(factors, np.eye(size)[0], check_finite=False), nan=np.inf)
        if len(times) <= 8 and np.abs(weights).sum() > 100 + np.abs(roots).max() * times.max():
            augmented = np.eye(size + most, k=1)
            augmented[:size] = 0
            augmented[:size, :size] = (np.eye(size) - linalg.inv(self.resolvent, check_finite=False)) / self.shift
            augmented[0, size : size + 1] = 1
            found = [linalg.expm(t * augmented)[:size, [0, *range(size, size + most)]] for t in times]
            return np.transpose(found, (2, 0, 1))
        # Rounding can put a very fast mode on the wrong side, and the mode at rest just beside 0.
        decay = np.where(np.abs(roots) * self.shift < 1e-14, 0, np.abs(roots.real))
        exponents = np.outer(times, 1j * roots.imag - decay)
        return np.real([_phi(exponents, n) * times[:, None] ** n * weights @ vectors.T for n in range(most + 1)])


def projected(
    resolvent: Map,
    shift: float,
    start: Floats,
    function: Callable[[Projection], Floats],
    observe: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, Floats]:
    """f(A) · start for each function f, one row each, and their errors. `resolvent` applies (I − shift·A)⁻¹.

    `function` gives the first column of each f of the projected A. `observe` is applied to the result.
    """
    size, norm = len(start), float(np.linalg.norm(start))
    largest = min(_LARGEST_SPACE, size, max(30, int(1.5e8 / size)))
    basis, small = np.zeros((largest + 1, size)), np.zeros((largest + 1, largest))
    basis[0], previous, best = start / (norm or 1), None, None
    at_rest = np.abs(function(Projection(np.eye(1), shift))[:, 0])
    for k in range(1, largest + 1):
        image = resolvent(basis[k - 1])
        length = np.linalg.norm(image)
        for _ in range(2):
            overlap = basis[:k] @ image
            image, small[:k, k - 1] = image - overlap @ basis[:k], small[:k, k - 1] + overlap
        small[k, k - 1] = np.linalg.norm(image)
        complete = k == size or not small[k, k - 1] > 1e-15 * length
        if complete or k % 4 == 0 or k == largest:
            with np.errstate(all="ignore"):
                seen = basis[:k] if observe is None else observe(basis[:k])
                result = norm * function(Projection(small[:k, :k] if norm else np.eye(k), shift)) @ seen
                # A result that nearly cancels cannot be known better than the start's rounding allows.
                size_of = np.abs(result).max(axis=1) + norm * at_rest * np.abs(seen[0]).max()
                change = (
                    np.zeros_like(result) if complete else np.abs(result - (np.inf if previous is None else previous))
                )
                share = float(np.nan_to_num(change.max(axis=1) / (size_of + 1e-300), nan=np.inf).max())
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


def _phi(z: Floats, order: int) -> Floats:
    """Σ zᵏ/(k + order)!"""
    value = np.exp(z)
    for k in range(order):
        value = (value - 1 / math.factorial(k)) / np.where(z == 0, 1, z)
    series = np.polyval([1 / math.factorial(k + order) for k in range(20, -1, -1)], z)
    return np.where(np.abs(z) < 1, series, value)
