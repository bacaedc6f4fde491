"""Reachability and communicating classes, on edge arrays or on dictionaries.

In arrays, edge e leads from node `source[e]` to node `target[e]`. SciPy takes longer to load than a small formula
takes to derive, so it is imported only where it is needed.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping
from graphlib import TopologicalSorter
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]
State = TypeVar("State", bound=Hashable)

# Nodes plus edges. Up to about here Python is no slower than a call of SciPy, and its recursion stays shallow.
_SMALL_GRAPH = 400


def _adjacency(size: int, source: Indices, target: Indices) -> sparse.csr_array:
    from scipy import sparse

    links = sparse.csr_array((np.ones(len(source), dtype=bool), (source, target)), shape=(size, size))
    links.sum_duplicates()  # SciPy's search for components does not end on a repeated entry
    return links


def _successors(size: int, source: Indices, target: Indices) -> list[list[int]]:
    successors: list[list[int]] = [[] for _ in range(size)]
    for a, b in zip(source.tolist(), target.tolist(), strict=True):
        successors[a].append(b)
    return successors


def reachable(size: int, source: Indices, target: Indices, starts: Indices) -> Mask:
    """The nodes that a path leads to from any of the starts, these included."""
    found = np.zeros(size + 1, dtype=bool)
    if size + len(source) <= _SMALL_GRAPH:
        successors = _successors(size, source, target)
        waiting = starts.tolist()
        while waiting:
            node = waiting.pop()
            if not found[node]:
                found[node] = True
                waiting += successors[node]
    else:
        from scipy.sparse import csgraph

        root = np.full(len(starts), size)  # one more node, which leads to all the starts
        graph = _adjacency(size + 1, np.concatenate([source, root]), np.concatenate([target, starts]))
        found[csgraph.breadth_first_order(graph, size, return_predecessors=False)] = True
    return found[:size]


def attracted(size: int, source: Indices, target: Indices, goals: Indices, chosen: Mask, forced: Mask) -> Mask:
    """The nodes from which a goal can be reached, if any `chosen` edge may be taken, or else some `forced` one is.

    Such a node is a goal, has a chosen edge to such a node, or has forced edges that all lead to such nodes.
    """
    entering = _successors(size, target, np.arange(len(target)))
    edges = list(zip(source.tolist(), chosen.tolist(), forced.tolist(), strict=True))
    open_ways = np.bincount(source[forced], minlength=size).tolist()
    found = set(waiting := goals.tolist())
    while waiting:
        for edge in entering[waiting.pop()]:
            node, is_chosen, is_forced = edges[edge]
            open_ways[node] -= is_forced
            if node not in found and (is_chosen or (is_forced and not open_ways[node])):
                found.add(node)
                waiting.append(node)
    return np.isin(np.arange(size), list(found))


def components(size: int, source: Indices, target: Indices) -> Indices:
    """The number of each node's strongly connected component."""
    if size + len(source) <= _SMALL_GRAPH:
        return np.array(_tarjan(_successors(size, source, target)), dtype=np.int32)
    from scipy.sparse import csgraph

    return csgraph.connected_components(_adjacency(size, source, target), connection="strong")[1]


def _tarjan(successors: list[list[int]]) -> list[int]:
    """Components, numbered as the search completes them. It takes the highest successor first, as SciPy's does.

    Source: Tarjan, "Depth-first search and linear graph algorithms", 1972.
    """
    label = [-1] * len(successors)
    labels = itertools.count()
    stack: list[int] = []
    position: dict[int, int] = {}

    def visit(node: int) -> int:
        """Returns the lowest position on the stack that the node is found to lead to."""
        lowest = position[node] = len(stack)
        stack.append(node)
        for after in sorted(successors[node], reverse=True):
            if label[after] < 0:
                lowest = min(lowest, position[after] if after in position else visit(after))
        if lowest == position[node]:
            number = next(labels)
            while len(stack) > lowest:
                label[stack.pop()] = number
        return lowest

    for node in range(len(successors)):
        if label[node] < 0:
            visit(node)
    return label


def closed_labels(size: int, source: Indices, target: Indices) -> Indices:
    """The number of each node's closed class, or −1. A small graph needs no SciPy."""
    label = components(size, source, target)
    return np.where(np.isin(label, label[source[label[source] != label[target]]]), -1, label)


def closed_classes(size: int, source: Indices, target: Indices) -> list[Indices]:
    """The communicating classes that no edge leaves."""
    return closed_classes_of(_adjacency(size, source, target))


def closed_classes_of(links: sparse.csr_array, from_first: bool = False) -> list[Indices]:
    """The same for an adjacency matrix. `from_first` says that the first node leads to all others."""
    from scipy.sparse import csgraph

    # SciPy's search does not end on a matrix with a repeated entry. Transposing sorts them faster than sorting does.
    backward = links.T.tocsr()
    backward.sum_duplicates()
    backward.data = np.broadcast_to(1.0, backward.nnz)
    if from_first and len(csgraph.breadth_first_order(backward, 0, return_predecessors=False)) == links.shape[0]:
        return [np.arange(links.shape[0])]
    count, label = csgraph.connected_components(backward, connection="strong")
    leaving = np.repeat(label, np.diff(links.indptr))
    leaks = np.zeros(count, dtype=bool)
    leaks[leaving[leaving != label[links.indices]]] = True
    members = np.flatnonzero(~leaks[label])
    members = members[np.argsort(label[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(label[members])) + 1)


def blocks(successors: Mapping[State, Iterable[State]]) -> list[list[State]]:
    """The communicating classes, each before those it leads to. Edges out of the mapping are ignored."""
    number = {state: index for index, state in enumerate(successors)}
    pairs = [(number[a], number[b]) for a, after in successors.items() for b in after if b in number]
    source, target = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    label = components(len(number), source, target).tolist()
    members: dict[int, list[State]] = {}
    for state, index in number.items():
        members.setdefault(label[index], []).append(state)
    sorter = TopologicalSorter[int](dict.fromkeys(members, ()))
    for a, b in pairs:
        if label[a] != label[b]:
            sorter.add(label[b], label[a])
    return [members[block] for block in sorter.static_order()]


def closed_blocks(successors: Mapping[State, Iterable[State]]) -> list[list[State]]:
    """The communicating classes that no edge leaves, be it to a state outside the mapping."""
    return [
        block
        for block in blocks(successors)
        if {after for state in block for after in successors[state]}.issubset(block)
    ]
