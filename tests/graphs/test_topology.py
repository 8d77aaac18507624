import numpy as np
import pytest

from hmmtorch.graphs.topology import Topology, bakis, ergodic, left_to_right, parallel_paths, short_pause
from hmmtorch.topology_search.generators import separate_chains


def entered_with(odds, topology):
    matrix = topology.matrix.copy()
    matrix[0, matrix[0] > 0] = odds
    return Topology(matrix)


@pytest.mark.parametrize(
    ("topology", "states"),
    [
        (left_to_right(7), 7),
        (parallel_paths(10), 5),
        (separate_chains([2, 6]), 4),
        (entered_with([3, 1], separate_chains([2, 6])), 3),
        # Its paths are 1234, 124 and, twice as often, 134.
        (bakis(4), 3),
        # A path may wander for ever, or skip the unit, but a chain has at least one state, and gains none.
        (Topology(ergodic(2).matrix * [1, 1, 1, 1e-6]), 2),
        (short_pause(), 1),
    ],
)
def test_a_straightened_topology_is_a_chain_as_long_as_the_average_path(topology, states):
    np.testing.assert_array_equal(topology.straightened().matrix, left_to_right(states).matrix)
