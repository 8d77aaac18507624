"""The corpus that a finished run was trained and tested on."""

from omegaconf import OmegaConf

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.recipes.settings import settings


def run_corpus(run):
    return load_corpus(settings(DataConfig, OmegaConf.load(run / "config.yaml").data))
