"""The synthetic fields of the tests."""

import numpy as np
from scipy.ndimage import label

from channelled import channels


def test_channels_are_the_same_at_any_resolution():
    assert np.array_equal(channels((300, 600), 7.0)[1::3, 1::3], channels((100, 200), 7.0))
    assert set(np.unique(channels((100, 200), 7.0))) == {1.0, 7.0}


def test_one_network_of_channels_reaches_all_sides_and_the_rest_float():
    pieces, count = label(channels((512, 512)) > 1)
    sides = [set(side) - {0} for side in (pieces[0], pieces[-1], pieces[:, 0], pieces[:, -1])]
    assert len(set.union(*sides)) == len(set.intersection(*sides)) == 1
    assert count > 10
