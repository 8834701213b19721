"""How the time and the memory of `LinearProblem` grow with the dofs, in three dimensions.

python benchmarks/growth.py
"""

import time_drop_in
from cases import CASES
from reporting import Results, command_line, digits, positive, table

MEASURES = {
    "first": "First solve, µs per dof",
    "further": "A further load, µs per dof",
    "memory": "Memory, kB per dof",
}


def main() -> None:
    parser = command_line(__doc__)
    choices = [name for name, recipe in CASES.items() if not recipe.needs_spe10]
    parser.add_argument("--problem", choices=choices, default="grains-hex")
    parser.add_argument(
        "--sizes", type=positive, nargs="+", default=[62, 92, 135], help="cells along a side"
    )
    options = parser.parse_args()
    name, tiny = options.problem, CASES[options.problem].tiny
    results = Results("growth", options)
    rows = []
    for size in [tiny, tiny + 2] if options.quick else options.sizes:
        arguments = {"name": name, "size": size}
        run = results.of(f"{name}-{size}", time_drop_in.two_loads, arguments, {"size": tiny})
        if run:
            per_dof = (1e6 * run[measure] / run["dofs"] for measure in MEASURES)
            rows.append([f"{run['dofs']:,}", str(run["iterations"]), *map(digits, per_dof)])
    results.finish(table(["Dofs", "Iterations", *MEASURES.values()], rows))


if __name__ == "__main__":
    main()
