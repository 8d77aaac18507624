"""From a corpus's lexicon to a model's units: phones, syllables or whole words, and the topology of each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.formats.topologies import read_topology_file
from hmmtorch.graphs import topology as presets
from hmmtorch.graphs.topology import MAX_STATES, PRESETS, Topology
from hmmtorch.graphs.units import CONTEXTS, PAUSES, SHORT_PAUSE, SILENCE, UnitSet
from hmmtorch.models.edge_units import edge_units
from hmmtorch.settings import Settings, check_choice, check_range, setting, unless, when
from hmmtorch.text.lexicon import Lexicon


class ModelConfig(Settings, source=["model/monophone"], place="model"):
    """The settings under `model.`; conf/model/monophone.yaml explains them."""

    units: str = setting(choices=("phone", "syllable", "word"))
    states: int = setting(1, MAX_STATES)
    states_by_class: dict[str, int] = setting(used=unless("edges"))
    states_per_phone: float = setting(0, MAX_STATES, used=unless("units", "phone"))
    components: int = setting(1)
    topology: str = setting(choices=PRESETS, used=unless("edges"))
    topologies: str | None = setting(used=unless("edges"))
    straighten: bool = setting()
    start: str = setting(choices=("flat", "boundaries"))
    short_pause: bool = setting(used=unless("edges"))
    learn_pronunciations: bool = setting()
    learn_pauses: bool = setting()
    context: str = setting(choices=CONTEXTS)
    word_position: bool = setting(used=unless("context", "none"))
    tied_states: int | None = setting(1, used=unless("context", "none"))
    min_tied_frames: float = setting(used=unless("context", "none"))
    questions: str | None = setting(used=unless("context", "none"))
    lda_dimension: int | None = setting(1)
    lda_radius: int = setting(0, 20, used=when("lda_dimension"))
    fmllr: bool = setting()
    edges: bool = setting()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, states in self.states_by_class.items():
            check_choice("model.states_by_class", name, ("vowel", "consonant", "initial", "final"))
            check_range(f"model.states_by_class.{name}", states, 1, MAX_STATES, whole=True)
        is_plain = self.units == "phone" and self.context == "none" and not (self.lda_dimension or self.fmllr)
        if self.edges and not (is_plain and self.states >= 3):
            raise InputError(
                "model.edges: is for phones of 3 or more states, which bring their own context and take no LDA or "
                "fMLLR. Use model=edges, or another model without it."
            )

    def tied_states_for(self, hours: float) -> int:
        """`tied_states`, or if that is None as many as suit so much speech: 2,000 for 4 hours, and 8,000 for 1,000."""
        return self.tied_states or round(2000 * (hours / 4) ** 0.25)


def model_lexicon(config: ModelConfig, corpus: Corpus) -> Lexicon:
    """Each word in the model's units. A word whose syllables, or which as a whole, was never heard is left out."""
    phones = (
        corpus.lexicon if corpus.dictionary is None else corpus.dictionary.merged(corpus.lexicon)
    ).without_pauses()
    if config.units == "phone":
        return phones
    if config.units == "syllable" and corpus.syllables is not None:
        parts = corpus.syllables
    else:
        parts = Lexicon({word: [(_unit_name(word),)] for word in corpus.lexicon if word in phones})
    heard = {
        unit for u in corpus.train for word in u.words for variant in parts.get(word, ()) for unit in variant.units
    }
    return Lexicon({word: parts[word] for word in parts if all(set(variant.units) <= heard for variant in parts[word])})


def model_units(
    config: ModelConfig, corpus: Corpus, lexicon: Lexicon, topologies: Mapping[str, Topology] | None = None
) -> UnitSet:
    """Context-free units for `lexicon`, with `sil` and any `sp`. `topologies` override the config's, unit by unit."""
    if config.edges and topologies is not None:
        raise InputError(
            "model.edges: its phones all have one topology, so there is none to search. Use another model."
        )
    if config.edges:
        return edge_units(lexicon.units, config.states)
    phone_counts = {
        variant.units[0]: len(corpus.lexicon[word][0].units)
        for word, variants in lexicon.items()
        for variant in variants
        if config.units != "phone" and len(variant.units) == 1 and word in corpus.lexicon
    }

    def preset(unit: str) -> Topology:
        classes = corpus.unit_classes if config.units == "phone" else {}
        states = config.states_by_class.get(classes.get(unit, ""), config.states)
        return PRESETS[config.topology](max(states, round(config.states_per_phone * phone_counts.get(unit, 0))))

    chosen = {unit: preset(unit) for unit in lexicon.units if unit not in PAUSES}
    chosen |= {SILENCE: presets.silence()} | ({SHORT_PAUSE: presets.short_pause()} if config.short_pause else {})
    chosen |= file_topologies(config.topologies, list(chosen))[0] if config.topologies else {}
    return UnitSet.untied({unit: (topologies or {}).get(unit, usual) for unit, usual in chosen.items()})


def file_topologies(path: str, units: Sequence[str]) -> tuple[dict[str, Topology], dict[str, np.ndarray]]:
    """The topologies and the shares of Gaussians that a file gives for any of `units`, in their own case or another."""
    (matrices, given), topologies, shares = read_topology_file(path), {}, dict[str, np.ndarray]()
    spare = {name.casefold(): name for name in matrices if name not in units}
    for unit in units:
        if name := unit if unit in matrices else spare.get(unit.casefold()):
            shares |= {unit: given[name]} if name in given else {}
            try:
                topologies[unit] = Topology(matrices[name])
            except InputError as error:
                raise InputError(f'{path}, unit "{name}": {str(error).removeprefix("Topology: ")}') from None
    if not topologies:
        raise InputError(
            f"{path}: names none of the model's units ({' '.join(units[:20])}). Use the same kind of units."
        )
    return topologies, shares


def _unit_name(word: str) -> str:
    """A word as a unit's name, clear of the pauses' names and of the marks that spell a context."""
    name = re.sub(r"[-+\s_]", lambda mark: f"_{ord(mark[0]):x}", word)
    return f"{name}_" if name in PAUSES else name
