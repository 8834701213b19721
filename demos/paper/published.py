"""The numbers that the paper prints.

A. L. Madureira and M. Sarkis, "Spectral ACMS: A robust localized Approximated Component Mode
Synthesis Method", arXiv:1709.04044, in the text of May 2025.
"""

import math

# H / h: the seven largest eigenvalues of an edge
TABLE_1 = {
    8: (1.7196, 1.1503, 1.0134, 1.0013, 1.0001, 1.0000, 1.0000),
    16: (2.2140, 1.3272, 1.0525, 1.0109, 1.0015, 1.0002, 1.0000),
    32: (2.8065, 1.5558, 1.1199, 1.0354, 1.0078, 1.0019, 1.0004),
}

# 1 / target: edge modes, error
TABLE_2 = {8: (78, 0.0095), 16: (92, 0.0064), 32: (112, 0.0025), 64: (226, 0.0014)}

# alpha_stab: edge modes, error
TABLE_3 = {
    math.inf: (0, 0.299),
    10: (8, 0.0964),
    2: (14, 0.0204),
    1.5: (79, 0.0107),
    1.3: (103, 0.0084),
    1.2: (112, 0.0075),
    1.1: (171, 0.0063),
}

# alpha_stab: edge modes, errors for j = -1 ... 3
TABLE_4 = {
    10: (24, (0.6913, 0.6543, 0.2562, 0.0547, 0.0305)),
    3: (55, (0.6797, 0.5236, 0.2149, 0.0378, 0.0154)),
    2: (416, (0.6562, 0.1225, 0.0056, 0.0057, 0.0057)),
    1.1: (1286, (0.5908, 0.0031, 0.0022, 0.0022, 0.0022)),
}
