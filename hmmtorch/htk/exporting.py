"""Turning an acoustic model into HTK's model set, HMM list and trees, and writing all that HVite needs."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.full import FullMixture
from hmmtorch.emissions.tied import TiedMixture
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.slf import write_slf
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.units import NO_CONTEXT, Split, UnitHmm, UnitSet
from hmmtorch.htk.formats.config import write_htk_config
from hmmtorch.htk.formats.model_set import (
    VARIANCE_FLOOR,
    Gaussian,
    Hmm,
    HtkState,
    ModelSet,
    write_htk_models,
    write_model_list,
)
from hmmtorch.htk.formats.trees import Branch, Trees, write_trees
from hmmtorch.htk.vocabulary import HtkVocabulary, htk_vocabulary, raised
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.scorer import Scorer
from hmmtorch.text.lexicon import Lexicon, write_lexicon

_POOL = "pool_"
_STATE = "ST_"


def write_for_htk(
    folder: Path, model: Scorer, lexicon: Lexicon, grammar: WordNetwork, weight: float, warn: Callable[[str], None]
) -> list[str]:
    """Write hmmdefs, hmmlist, dict and wdnet, and where they apply config, cross_word_config and trees.

    Returns HVite's options for these files and for the language `weight`. `warn` is told what HTK cannot follow.
    """
    if not isinstance(model, AcousticModel):
        raise InputError("HTK cannot run a network. Export a model that has Gaussians.")
    if model.units.asks_position:
        raise InputError("HTK has no word positions in its trees. Train with model.word_position=false to export.")
    # Our decoder multiplies a pronunciation's log probability by the language weight, but not a pause's.
    vocabulary = htk_vocabulary(model.current_units(), raised(lexicon, max(weight, 0.0)), grammar)
    # HVite takes a probability below 1e-6 for zero, so the weight goes into -r and not into the dictionary.
    scale = max(weight, 1.0)
    models, physical = _model_set(model, vocabulary)
    configs = {}
    try:
        configs["config"] = model.front_end.to_htk_config()
    except InputError as error:
        warn(str(error))
    if model.units.context == "cross_word":
        configs["cross_word_config"] = {"FORCECXTEXP": True, "ALLOWXWRDEXP": True}
    if model.adapts:
        warn("speaker adaptation stays behind: these are the first pass's Gaussians, so words may differ.")
    if any(way.pause is not None for ways in lexicon.values() for way in ways):
        warn("each word's probability of a pause stays behind, so words may differ.")

    write_htk_models(folder / "hmmdefs", models)
    write_model_list(folder / "hmmlist", physical)
    write_lexicon(folder / "dict", raised(vocabulary.dictionary, 1 / scale))
    write_slf(folder / "wdnet", vocabulary.network)
    if model.units.trees:
        write_trees(folder / "trees", _trees(model.units))
    options = []
    for name, settings in configs.items():
        write_htk_config(folder / name, settings)
        options += ["-C", str(folder / name)]
    options += ["-H", str(folder / "hmmdefs"), "-w", str(folder / "wdnet")]
    if isinstance(model.emissions, TiedMixture):
        # By default HVite leaves out the pool's less likely Gaussians.
        options += ["-c", "1000"]
    return [*options, "-s", f"{weight:g}", "-r", f"{scale:g}"]


def _model_set(model: AcousticModel, vocabulary: HtkVocabulary) -> tuple[ModelSet, dict[str, str]]:
    """The model set that holds the vocabulary's HMMs, and its HMM list. Equal HMMs share one physical definition.

    Of a model trained with speaker transforms, these are the emissions for speech that has not been adapted.
    """
    if model.projection is not None:
        raise InputError("A model with an LDA projection cannot be written for HTK. Train it without that stage.")
    models = ModelSet(model.front_end.htk_kind, model.front_end.dimension)
    states = _add_states(model.first_emissions, models)
    matrices = [topology.matrix.copy() for topology in vocabulary.units.topologies]
    for index in sorted({hmm.topology for hmm in vocabulary.hmms.values()}):
        models.macros["~t", f"T_{index}"] = matrices[index]
    first_name: dict[UnitHmm, str] = {}
    physical = {name: first_name.setdefault(hmm, name) for name, hmm in vocabulary.hmms.items()}
    for hmm, name in first_name.items():
        models.macros["~h", name] = Hmm(tuple(states[pdf] for pdf in hmm.pdfs), matrices[hmm.topology])
    return models, physical


def _trees(units: UnitSet) -> Trees:
    """The trees, from which HHEd's LT and AU commands make the HMMs of new contexts."""
    questions: dict[tuple[str, ...], str] = {}

    def ask(patterns: tuple[str, ...], no: Branch | str, yes: Branch | str) -> Branch | str:
        return Branch(questions.setdefault(patterns, f"Q{len(questions) + 1}"), no, yes) if patterns else no

    def converted(tree: Split | int) -> Branch | str:
        if not isinstance(tree, Split):
            return f"{_STATE}{tree}"
        form = "{}-*" if tree.side == "left" else "*+{}"
        no, yes = converted(tree.no), converted(tree.yes)
        if NO_CONTEXT not in tree.units:
            return ask(tuple(map(form.format, sorted(tree.units))), no, yes)
        # No pattern matches a missing neighbour, so ask for every other one and swap the answers.
        return ask(tuple(map(form.format, sorted({*units.trees, *units.hmms} - tree.units))), yes, no)

    trees = {
        (unit, state): converted(tree)
        for unit, unit_trees in units.trees.items()
        for state, tree in enumerate(unit_trees.states, start=2)
    }
    return Trees({name: patterns for patterns, name in questions.items()}, trees)


def _add_states(emissions: Emissions, models: ModelSet) -> list[HtkState]:
    """Each pdf as a state macro."""
    mixture = emissions.pool if isinstance(emissions, TiedMixture) else emissions
    if isinstance(mixture, DiagonalMixture):
        spreads = _array(mixture.variances)
    elif isinstance(mixture, FullMixture):
        spreads = np.linalg.inv(_array(mixture.covariances))
    else:
        raise InputError(f"{emissions.kind} emissions cannot be written for HTK. Train diagonal, full or tied ones.")
    models.macros[VARIANCE_FLOOR] = _array(mixture.variance_floor)
    rows = zip(_array(mixture.weights), _array(mixture.means), spreads, strict=True)
    states = [HtkState(w[w > 0], tuple(map(Gaussian, means[w > 0], spread[w > 0]))) for w, means, spread in rows]
    if isinstance(emissions, TiedMixture):
        pool = tuple(state.gaussians[0] for state in states)
        models.macros |= {("~m", f"{_POOL}{number}"): gaussian for number, gaussian in enumerate(pool, start=1)}
        states = [HtkState(weights, pool, _POOL) for weights in _array(emissions.weights)]
    models.macros |= {("~s", f"{_STATE}{pdf}"): state for pdf, state in enumerate(states)}
    return states


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()
