import pytest
import torch
from torch import nn
from torch.testing import assert_close

from hmmtorch.emissions.kinds import EmissionsConfig, flat_start, from_description
from hmmtorch.emissions.neural import NeuralEmissions, register_network
from hmmtorch.errors import InputError


def test_any_module_gives_posteriors_over_priors():
    network, features = nn.Linear(2, 3), torch.randn(1, 4, 2)
    emissions = NeuralEmissions(network, pdf_count=3, dimension=2, prior_scale=0.5)
    emissions.update({"occupancy": torch.tensor([1.0, 3, 4]).double()})
    assert_close(emissions(features), network(features).log_softmax(2) - (torch.tensor([1.0, 3, 4]) / 8).log() / 2)
    with pytest.raises(InputError, match=r"returned \(1, 4, 3\)"):
        NeuralEmissions(network, 5, 2)(features)


def test_a_module_of_ones_own_is_handed_in_at_load():
    emissions, features = NeuralEmissions(nn.Linear(2, 3), 3, 2), torch.randn(1, 4, 2)
    saved = emissions.describe(), emissions.state_dict()
    assert_close(from_description(*saved, network=nn.Linear(2, 3))(features), emissions(features))
    with pytest.raises(InputError, match="network of your own"):
        from_description(*saved)


def test_only_a_registered_name_is_built():
    register_network("affine")(lambda config, dimension, pdf_count: nn.Linear(dimension, pdf_count))
    features = torch.randn(1, 9, 2)
    emissions = flat_start(EmissionsConfig(kind="neural", network="affine"), features[0], 3)
    description = emissions.describe()
    assert_close(from_description(description, emissions.state_dict())(features), emissions(features))
    description["config"]["network"] = "torch.nn.Linear"
    with pytest.raises(InputError, match="register_network"):
        from_description(description, emissions.state_dict())


@pytest.mark.parametrize("noise", ["dropout", "time_masking", "feature_masking"])
def test_noise_acts_only_in_training(noise):
    torch.manual_seed(0)
    settings = {"dropout": 0, "time_masking": 0, "feature_masking": 0, noise: 0.5}
    features = torch.randn(2, 40, 6)
    emissions = flat_start(EmissionsConfig(kind="neural", hidden_size=8, **settings), features[0], 3)
    clean = emissions(features)
    assert not torch.equal(emissions.train()(features), clean)
    assert torch.equal(emissions.eval()(features), clean)
