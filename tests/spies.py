"""Ways to watch what the package does: the warnings that it gives, and the work that it does."""

import warnings
from contextlib import contextmanager

from meshes import WORLD


@contextmanager
def warnings_given():
    """Yield a list that holds the texts of the user warnings, once the block has ended."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield texts
    texts += [str(each.message) for each in caught if each.category is UserWarning]


class Calls(list):
    """The positional arguments of each call of a function or method on this rank."""

    def __init__(self, monkeypatch, owner, name):
        original = getattr(owner, name)

        def recording(*arguments, **options):
            self.append(arguments)
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, recording)

    def take(self, weight=lambda *_: 1):
        """Return the number of calls on all ranks, or their total weight, and forget them."""
        total = WORLD.allreduce(sum(weight(*arguments) for arguments in self))
        self.clear()
        return total
