"""Give each subdomain a copy of its own of every node that it touches."""

import numpy as np

from dolfinx_acms._base.types import Ints
from dolfinx_acms._kernels.jit import kernel, unsigned


@kernel
def copy_nodes(
    cell_nodes: Ints, subdomains: Ints, num_nodes: int, num_subdomains: int
) -> tuple[Ints, Ints, Ints]:
    """Return the cells' nodes as numbers of copies, and the node and subdomain of each copy."""
    # A counting sort of the cells by subdomain.
    ends = np.zeros(num_subdomains + 1, np.int64)
    for subdomain in subdomains:
        ends[subdomain + 1] += 1
    for subdomain in range(num_subdomains):
        ends[subdomain + 1] += ends[subdomain]
    cells = np.empty(len(subdomains), np.uint32)
    for i in range(len(subdomains)):
        cells[ends[subdomains[i]]] = i
        ends[subdomains[i]] += 1

    cell_copies = np.empty(cell_nodes.shape, np.int32)
    node_of = np.empty(cell_nodes.size, np.int32)
    subdomain_of = np.empty(cell_nodes.size, np.int32)
    latest = np.full(num_nodes, -1, np.int32)  # the latest copy of each node
    count = 0
    current = -1
    first = 0  # the first copy of the current subdomain
    for cell in cells:
        if subdomains[cell] != current:
            current = subdomains[cell]
            first = count
        for k in range(unsigned(cell_nodes.shape[1])):
            node = unsigned(cell_nodes[cell, k])
            if latest[node] < first:
                latest[node] = count
                node_of[count] = node
                subdomain_of[count] = current
                count += 1
            cell_copies[cell, k] = latest[node]
    return cell_copies, node_of[:count], subdomain_of[:count]
