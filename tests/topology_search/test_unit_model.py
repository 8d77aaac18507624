from dataclasses import replace

import numpy as np
import pytest
from known_units import TOPOLOGIES, draw_segments, exact_log_likelihood, known_models, means_of, unit_model, with_arcs

from hmmtorch.graphs.topology import Topology, left_to_right


def arcs(topology):
    return (topology.matrix > 0).tolist()


@pytest.mark.parametrize("unit", TOPOLOGIES)
def test_a_parallel_split_keeps_the_distribution_and_a_merge_undoes_it(unit):
    class NoNudge:
        standard_normal = staticmethod(np.zeros)

    rng = np.random.default_rng(0)
    model = known_models(rng)[unit]
    [segment] = draw_segments({unit: model}, 1, rng)[unit]
    for state in range(model.state_count):
        split = model.split_in_parallel(state, NoNudge)
        assert split.state_count == model.state_count + 1
        assert exact_log_likelihood(split, segment) == pytest.approx(exact_log_likelihood(model, segment))
        merged = split.without_closest_pair()
        np.testing.assert_allclose(merged.topology.matrix, model.topology.matrix)
        np.testing.assert_allclose(means_of(merged), means_of(model))


def test_a_split_in_time_loses_no_path_and_is_a_longer_chain_once_pruned():
    [model] = known_models(np.random.default_rng(0), {"a": left_to_right(3)}).values()
    for state in range(3):
        split = model.split_in_time(state)
        assert split.topology.shortest_path == 3
        assert arcs(split.pruned(0.2).topology) == arcs(left_to_right(4))


def test_states_are_not_merged_across_another():
    [model] = known_models(np.random.default_rng(0), {"a": left_to_right(3)}).values()
    model = unit_model(model.topology, means_of(model)[[0, 1, 0]])
    assert arcs(model.without_closest_pair().topology) == arcs(left_to_right(2))


def test_pruning_drops_the_states_that_it_cuts_off():
    [model] = known_models(np.random.default_rng(0), {"a": with_arcs(2, [(0, 1), (0, 2), (1, 3), (2, 3)])}).values()
    matrix = model.topology.matrix.copy()
    matrix[0, 1] = 0.001
    pruned = replace(model, topology=Topology(matrix)).pruned(0.05)
    assert arcs(pruned.topology) == arcs(left_to_right(1))
    np.testing.assert_array_equal(means_of(pruned), means_of(model)[1:])
