"""The matrix of a patch as fronts. It couples whole edges, so the ordering works on edges.

The patch has the ascending `edges`, of sizes[edge] unknowns each, and the subdomains `members`.
Subdomain t has the parts parts[indptr[t] : indptr[t + 1]]; those that are no edge have size 0.
"""

import numpy as np

from dolfinx_acms._base.types import Ints, Mask, Reals
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def _positions(edges: Ints, parts: Ints) -> Ints:
    """Return the position of each of some ascending parts among the edges, or -1."""
    positions = np.empty(len(parts), np.int64)
    k = 0
    for i in range(len(parts)):
        while k < len(edges) and edges[k] < parts[i]:
            k += 1
        positions[i] = k if k < len(edges) and edges[k] == parts[i] else -1
    return positions


@kernel
def _minimum_degree(coupled: Mask, weights: Ints) -> Ints:
    """Return an elimination order, and add its fill to `coupled`, whose diagonal is set."""
    count = len(weights)
    degree = np.zeros(count, np.int64)
    for i in range(count):
        for j in range(count):
            degree[i] += weights[j] * coupled[i, j]
    order = np.empty(count, np.int64)
    clique = np.empty(count, np.int64)
    left = np.ones(count, np.bool_)
    for step in range(count):
        best = -1
        for i in range(count):
            if left[i] and (best < 0 or degree[i] < degree[best]):
                best = i
        order[step] = best
        left[best] = False
        size = 0
        for i in range(count):
            if left[i] and coupled[best, i]:
                clique[size] = i
                size += 1
        for i in clique[:size]:
            degree[i] -= weights[best]
            for j in clique[:size]:
                degree[i] += weights[j] * (not coupled[i, j])
                coupled[i, j] = True
    return order


@kernel
def analyse(
    edges: Ints, members: Ints, indptr: Ints, parts: Ints, sizes: Ints
) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """Return the fronts' pivots, offsets and unknowns, and where each block of two edges goes.

    The block of edges i and j starts at corners[i, j] in the fronts' values, and its rows are
    strides[i] apart. It is -1 for a block that is zero or below the diagonal.
    """
    count = len(edges)
    coupled = np.zeros((count, count), np.bool_)
    for t in members:
        positions = _positions(edges, parts[indptr[t] : indptr[t + 1]])
        for i in positions:
            for j in positions:
                if i >= 0 and j >= 0:
                    coupled[i, j] = True
    weights = np.empty(count, np.int64)
    first = np.zeros(count + 1, np.int64)
    for i in range(count):
        weights[i] = sizes[edges[i]]
        first[i + 1] = first[i] + weights[i]
    order = _minimum_degree(coupled, weights)

    reach = np.zeros(count, np.int64)  # the width of the factor's rows at each step
    for step in range(count):
        for j in order[step:]:
            reach[step] += weights[j] * coupled[order[step], j]

    pivots = np.zeros(count, np.int64)
    offsets = np.zeros(count + 1, np.int64)
    unknowns = np.empty(reach.sum(), np.int32)
    corners = np.full((count, count), -1)
    strides = np.empty(count, np.int64)
    f = -1  # the last front
    start = 0
    for step in range(count):
        i = order[step]
        # An edge joins the last front if that already holds all that it couples to.
        follows = f >= 0 and coupled[order[step - 1], i]
        joins = follows and pivots[f] + reach[step] == offsets[f + 1] - offsets[f]
        if not joins:
            f += 1
            offsets[f + 1] = offsets[f] + reach[step]
        strides[i] = offsets[f + 1] - offsets[f]
        column = pivots[f]
        for j in order[step:]:
            if coupled[i, j]:
                corners[i, j] = start + column
                for k in range(weights[j]):
                    unknowns[offsets[f] + column + k] = first[j] + k
                column += weights[j]
        pivots[f] += weights[i]
        start += weights[i] * strides[i]
    fronts = f + 1
    return pivots[:fronts], offsets[: fronts + 1], unknowns[: offsets[fronts]], corners, strides


@kernel
def load(
    edges: Ints, own: Ints, sizes: Ints, corners: Ints, strides: Ints, block: Reals, values: Reals
) -> None:
    """Add to `values` the square matrix of a member whose edges are `own`."""
    positions = _positions(edges, own)
    top = 0
    for a in range(len(own)):
        left = 0
        for b in range(len(own)):
            i, j = positions[a], positions[b]
            if i >= 0 and j >= 0 and corners[i, j] >= 0:
                for row in range(sizes[own[a]]):
                    target = unsigned(corners[i, j] + row * strides[i])
                    for k in range(unsigned(sizes[own[b]])):
                        values[target + k] += block[unsigned(top + row), unsigned(left) + k]
            left += sizes[own[b]]
        top += sizes[own[a]]


@kernel
def embed(edges: Ints, own: Ints, sizes: Ints, rows: Reals) -> Reals:
    """Return rows for the unknowns of a patch: those given for the edges `own`, and else zeros."""
    first = np.zeros(len(edges) + 1, np.int64)
    for i in range(len(edges)):
        first[i + 1] = first[i] + sizes[edges[i]]
    embedded = np.zeros((first[-1], rows.shape[1]))
    positions = _positions(edges, own)
    source = 0
    for a in range(len(own)):
        if positions[a] >= 0:
            for row in range(sizes[own[a]]):
                for j in range(rows.shape[1]):
                    embedded[first[positions[a]] + row, j] = rows[source + row, j]
        source += sizes[own[a]]
    return embedded
