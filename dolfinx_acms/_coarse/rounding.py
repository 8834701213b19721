"""What rounding in the fine matrix does to the solutions of a system, whatever their load.

Each row of K u is off by about a rounding of its diagonal term. The answer to such a load is small,
except in stiff regions that float and in thin bodies, and those the coarse space sees.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from dolfinx_acms._base.indexing import join
from dolfinx_acms._base.types import EPS, Reals
from dolfinx_acms._coarse.problem import CoarseProblem
from dolfinx_acms._operator.operator import Operator

_SAMPLES = 4
_OFFSET_NOISE = 64 * EPS


@dataclass(frozen=True)
class Rounding:
    """The errors that rounding causes, by owned subdomain, where the solution is 1."""

    spread: Reals  # each subdomain's share of the energy of the error on the skeleton
    inside: Reals  # the energy of the error that stays in it
    peaks: Reals  # the largest error in it
    least_stiffness: float  # on the diagonal of K
    least_quotient: float  # about the least energy of a coarse function, against that diagonal
    offset_noise: float  # a function that varies by less than this share of its offset is constant


def measure_rounding(
    operator: Operator, coarse: CoarseProblem, enclosing: Collection[int]
) -> Rounding:
    """Solve the coarse problem for loads like those of rounding. Collective.

    The subdomains in `enclosing` have a free motion inside, along which an error does no harm.
    """
    skeleton = operator.skeleton
    team = skeleton.team
    local = [each.rounding_loads for each in operator.substructures]
    stiffness = join([each.stiffness for each in local])[:, None]
    random = np.random.default_rng(team.rank)
    probe = np.sqrt(stiffness) * random.standard_normal(stiffness.shape)
    samples = random.standard_normal((len(stiffness), _SAMPLES)) / np.sqrt(_SAMPLES)
    samples *= join([each.random for each in local])[:, None]
    loads = np.column_stack([probe, samples, join([each.systematic for each in local])])
    answers = coarse.project(skeleton.add_rims(loads), roughly=True)[skeleton.rim_trace_rows]

    # The probe is a step of inverse iteration, which the softest function dominates.
    works = loads * answers
    energy, size = team.sum([works[:, 0].sum(), stiffness[:, 0] @ answers[:, 0] ** 2])
    errors = np.linalg.norm(answers[:, 1:], axis=1)
    is_harmful = np.array([i not in enclosing for i in range(len(local))], bool)
    inner_peaks = is_harmful * [each.peak for each in local]
    softest = min((each.least_stiffness for each in operator.substructures), default=np.inf)
    # Loads and K 1 come from different quadratures, whose volumes agree only as coordinates do.
    has_mass = operator.constant_energies.whole.any()
    return Rounding(
        spread=np.array([works[rim.rows, 1:].sum() for rim in skeleton.rims]),
        inside=is_harmful * [each.energy for each in local],
        peaks=np.maximum(inner_peaks, [errors[rim.rows].max(initial=0.0) for rim in skeleton.rims]),
        least_stiffness=-team.max(-softest),
        least_quotient=energy / size if size else np.inf,
        offset_noise=_OFFSET_NOISE + (8 * EPS * skeleton.broken.remoteness if has_mass else 0.0),
    )
