"""From Gaussians, or from nothing, to an untrained network with its own units; and its targets along an alignment."""

import inspect
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.estimation import tying
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.units import NO_CONTEXT, PAUSES, SILENCE, UnitSet
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.models.network_classes import network_class
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.alignments import context_moments, realign
from hmmtorch.training.config import LangConfig, TrainingConfig
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.seeding import seeded
from hmmtorch.training.training_set import TrainingSet

_VARIANCE_FLOOR = 0.01


def start_network(recognizer: Recognizer, data: SpeechDataModule, config: TrainingConfig) -> None:
    """Put the untrained network of `config.module` in the place of the recogniser's whole model."""
    speech, units = TrainingSet(recognizer, data), plain_units(recognizer.model, config)
    if config.lang.start == "gaussians":
        if speech.state.alignments is None:
            realign(recognizer, data)
        units = left_biphones(speech, units, config.lang)
    lang, alignments = Lang.from_units(recognizer.lang.lexicon, units), speech.state.alignments
    recognizer.engine = module_recognizer(config, lang, recognizer.sample_rate, recognizer.model.device).engine
    # The Gaussians' alignments are kept as the network's first targets, though its frames are not theirs.
    TrainingSet(recognizer, data).state.alignments = alignments


def plain_units(model: Scorer, config: TrainingConfig) -> UnitSet:
    """The model's units without context, in the network's topology."""
    return Lang(unit_lexicon(model.units.speech_units), config.lang.topology).units


def module_recognizer(config: TrainingConfig, lang: Lang, sample_rate: int, device: torch.device) -> Recognizer:
    """With the network of `config.module`, in which `_target_` names a class and the other keys are its arguments.

    The first argument is the number of columns. `sample_rate` is passed too, to a class that takes one.
    """
    module, seed = config.module, config.seed
    kind, arguments = target_class(module), {name: value for name, value in module.items() if name != "_target_"}
    first, *others = inspect.signature(kind).parameters or [""]
    arguments = {first: lang.pdf_count} | arguments
    if "sample_rate" in others:
        arguments.setdefault("sample_rate", sample_rate)
    try:
        inspect.signature(kind).bind(**arguments)
    except TypeError as error:
        raise InputError(
            f"module: {kind.__name__} {error}. Its first argument must be the number of columns."
        ) from None
    with seeded(seed):
        network = kind(**arguments)
    rate = arguments.get("sample_rate", sample_rate)
    return Recognizer.from_module(network.to(device), lang, rate, arguments=arguments)


def target_class(module: Mapping[str, Any]) -> type[nn.Module]:
    home, _, name = str(module.get("_target_")).rpartition(".")
    if not home:
        raise InputError("module._target_: must name a network's class with its module, as in mine.Network.")
    try:
        return network_class(home, name)
    except InputError as error:
        raise InputError(f"module._target_: {error}") from None


def left_biphones(speech: TrainingSet, chain: UnitSet, config: LangConfig) -> UnitSet:
    """The `chain` units, tied by trees that ask about the phone before. The recogniser's Gaussians give the moments."""
    moments: dict[tying.StateInContext, Any] = defaultdict(int)
    for state, sums in context_moments(speech, "cross_word").items():
        moments[state._replace(number=min(state.number, 1), right=NO_CONTEXT)] += sums
    total = np.sum(list(moments.values()), 0)
    mean, square = np.split(total[1:] / total[0], 2)
    floor = _VARIANCE_FLOOR * (square - mean**2)
    hours = sum(example.frames for example in speech.data.examples()) * speech.recognizer.model.frame_shift / 3600
    questions = [(side, members) for side, members in tying.clustered_questions(moments, floor) if side == "left"]
    limits = config.tied_states_for(hours), config.min_tied_frames
    return tying.tie_states(chain, moments, questions, floor, "cross_word", *limits)


def stretched_pdfs(alignments: UnitSequences, units: UnitSet, lengths: list[int]) -> Tensor:
    """(B, T): the pdfs of chain `units` along alignments at another frame rate or tempo; -1 where there are none."""
    named = UnitSequences([SILENCE if name in PAUSES else name for name in alignments.names], alignments.units)
    hmms, which = named.hmms(units)
    pdfs, targets = np.array([(hmm.pdfs[0], hmm.pdfs[-1]) for hmm in hmms]), np.full((len(lengths), max(lengths)), -1)
    for row, (first, length) in enumerate(zip(alignments.units.starts, lengths, strict=True)):
        if len(ends := alignments[row][:, 1].cumsum()) and length:
            unit = np.searchsorted(ends, (np.arange(length) + 0.5) * ends[-1] / length)
            targets[row, :length] = pdfs[which[first + unit], (np.diff(unit, prepend=-1) == 0).astype(int)]
    return torch.from_numpy(targets)
