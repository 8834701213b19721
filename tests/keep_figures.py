"""Run a script, and pickle each figure beside the picture that it saves.

python keep_figures.py SCRIPT ARGUMENT...
"""

import pickle
import runpy
import sys
from pathlib import Path

from matplotlib.figure import Figure

save_picture = Figure.savefig


def save_both(figure, path, **options):
    save_picture(figure, path, **options)
    Path(path).with_suffix(".pickle").write_bytes(pickle.dumps(figure))


if __name__ == "__main__":
    Figure.savefig = save_both
    del sys.argv[0]
    sys.path[0] = str(Path(sys.argv[0]).parent)
    runpy.run_path(sys.argv[0], run_name="__main__")
