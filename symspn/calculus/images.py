"""From values modulo a prime to polynomials, and from their images modulo several primes to integers.

Values are taken at the nodes start, start + 1, ..., along the first index of an array.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import mul

import flint
import numpy as np

from symspn.calculus.modular import Modular, reduced

# With n sums of coefficients in the lattice, the primes need (n + 1)/n times the bits of a coefficient.
_SUMS = 8
_WEIGHT_BITS = 4  # of the random weights in such a sum: enough to leave the sums without a common factor
_MARGIN_BITS = 6  # only one random lattice in about 2^(5 · 9) has a vector so much shorter than usual


def coefficients_along(values: Modular, start: int, prime: int) -> Modular:
    """The coefficients of the polynomials with these values, by Newton's divided differences."""
    table = values.copy()
    count = len(table)
    for order in range(1, count):
        table[order:] = reduced((table[order:] + prime - table[order - 1 : -1]) * pow(order, -1, prime), prime)
    for order in reversed(range(count - 1)):
        table[order:-1] = reduced(table[order:-1] + table[order + 1 :] * (-(start + order) % prime), prime)
    return table


def values_at(polynomials: Sequence[flint.nmod_poly], start: int, count: int, prime: int) -> Modular:
    """A column for each of some polynomials of one degree, by Horner's rule."""
    coefficients = np.array([list(map(int, polynomial.coeffs())) for polynomial in polynomials], np.uint64)
    nodes = np.arange(start, start + count, dtype=np.uint64)[:, None] % prime
    values = np.zeros((count, len(polynomials)), np.uint64)
    for coefficient in coefficients.T[::-1]:
        values = reduced(values * nodes + coefficient, prime)
    return values


def denominator_of(values: Modular, start: int, prime: int) -> Iterator[tuple[int, flint.nmod_poly] | None]:
    """For each column, the numerator's degree and the denominator of a ratio that fits with a value to spare, if any.

    With f the polynomial through the values and m the one that vanishes at the nodes, each remainder of Euclid's
    algorithm is r = t · f modulo m. So r/t has the values, and deg r + deg t is deg m − 1 unless fewer would do.
    """
    count = len(values)
    nodes = reduce(mul, (flint.nmod_poly([-(start + k) % prime, 1], prime) for k in range(count)))
    for coefficients in coefficients_along(values, start, prime).T.tolist():
        previous = nodes
        top = flint.nmod_poly(coefficients, prime)
        before = flint.nmod_poly([], prime)
        bottom = flint.nmod_poly([1], prime)
        while top.degree() > 0 and previous.degree() - top.degree() == 1:
            quotient, remainder = divmod(previous, top)
            previous, top = top, remainder
            before, bottom = bottom, before - quotient * bottom
        yield (top.degree(), bottom) if previous.degree() - top.degree() > 1 else None


def integers_of(images: Mapping[int, Modular], chance: random.Random) -> list[dict[tuple[int, ...], int]] | None:
    """The terms of some polynomials, from their images by prime; None if the primes are too few.

    The first index of an image is the polynomial, and the others are powers. Each image has an unknown factor.
    """
    stacked = np.array(list(images.values()))
    support = np.argwhere(stacked.any(axis=0))
    residues = stacked[:, *support.T]
    pivot = residues.all(axis=0).argmax()  # a coefficient that no prime divides is made 1
    for row, prime in zip(residues, images, strict=True):
        row[:] = reduced(row * pow(int(row[pivot]), -1, prime), prime)
    modulus = math.prod(images)
    basis = np.array([modulus // prime * pow(modulus // prime, -1, prime) for prime in images], object)
    weights = np.frombuffer(chance.randbytes(len(support) * _SUMS), np.uint8).reshape(-1, _SUMS) % 2**_WEIGHT_BITS
    scale = _common_denominator(basis @ (residues @ weights).astype(object) % modulus, modulus)
    if scale is None:
        return None
    half = modulus // 2
    integers = ((basis * scale % modulus) @ residues.astype(object) + half) % modulus - half
    terms: list[dict[tuple[int, ...], int]] = [{} for _ in stacked[0]]
    for (polynomial, *powers), coefficient in zip(support.tolist(), integers, strict=True):
        terms[polynomial][tuple(powers)] = coefficient
    return terms


def _common_denominator(residues: Sequence[int], modulus: int) -> int | None:
    """The q that makes each q · residue small, as the first entry of a lattice's shortest vector, if that stands out.

    Source: Lenstra, Lenstra and Lovász, "Factoring Polynomials with Rational Coefficients", 1982.
    """
    size = len(residues) + 1
    multiples = [[modulus * (row == column) for column in range(size)] for row in range(1, size)]
    shortest = flint.fmpz_mat([[1, *residues], *multiples]).lll().tolist()[0]
    usual = modulus.bit_length() * (size - 1) / size
    return abs(int(shortest[0])) if max(entry.bit_length() for entry in shortest) < usual - _MARGIN_BITS else None
