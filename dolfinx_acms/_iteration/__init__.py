"""The solve: conjugate gradients on the skeleton, when to stop, and what to warn of."""
