"""What the command prints: a table, or JSON."""

import json
from typing import Any

import numpy as np

from dolfinx_acms._base.errors import printable
from dolfinx_acms._command.flags import Flags
from dolfinx_acms._command.specimen import Specimen
from dolfinx_acms._grids.request import spelled
from dolfinx_acms._outputs.effective import EffectiveProperties


def as_json(specimen: Specimen, properties: EffectiveProperties, flags: Flags) -> str:
    """Return one object, on one line."""
    key, matrix = ("voigt", properties.voigt) if flags.elastic else ("tensor", properties.tensor)
    result: dict[str, Any] = {
        key: matrix.tolist(),
        "boundary": flags.boundary,
        "shape": specimen.shape,
        "spacing": specimen.grid.spacing,
    }
    if specimen.fractions:
        result["fractions"] = {f"{label:.15g}": part for label, part in specimen.fractions.items()}
    if factors := _tortuosity(specimen, properties, flags):
        result["tortuosity"] = factors
    return json.dumps(result, allow_nan=False)


def as_table(specimen: Specimen, properties: EffectiveProperties, flags: Flags) -> str:
    """Return the same for a reader."""
    sizes = " x ".join(f"{size:g}" for size in specimen.grid.spacing)
    is_even = all(
        np.allclose(np.diff(sides, 2) / np.ptp(sides), 0) for sides in specimen.grid.edges
    )
    size = "size" if is_even else "mean size"
    lines = [f"{printable(str(flags.file))}: {spelled(specimen.shape)} cells of {size} {sizes}"]
    for label, part in specimen.fractions.items():
        lines.append(f"Label {label:.15g} fills {100 * part:.4g}% of the volume")
    lines += ["", repr(properties)]
    if factors := _tortuosity(specimen, properties, flags):
        entries = ("no path" if factor is None else f"{factor:.6g}" for factor in factors)
        lines += ["", "Tortuosity factor", "  " + "".join(f"{entry:>13}" for entry in entries)]
    return "\n".join(lines)


def _tortuosity(
    specimen: Specimen, properties: EffectiveProperties, flags: Flags
) -> list[float | None]:
    """Return the factor along each axis, if one label alone conducts."""
    parts = [k * specimen.fractions[label] for label, k in (flags.labels or {}).items()]
    if np.count_nonzero(parts) != 1:
        return []
    return [sum(parts) / entry if entry else None for entry in np.diag(properties.tensor).tolist()]
