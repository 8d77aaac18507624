"""A digest of all that a run's result depends on, which tells a repeated run from another one."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.data.layouts import read_layout
from hmmtorch.features.cache import audio_digests
from hmmtorch.formats.folders import walk_files
from hmmtorch.formats.grammars.read import file_format, read_grammar
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.hub import PretrainedFiles, names_pretrained
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.formats.text import unreadable
from hmmtorch.models.acoustic import build_front_end

from .trainer_options import model_changing


def run_identity(values: dict[str, Any], corpus: Corpus, inputs: Sequence[str]) -> str:
    """From a recipe's settings, its corpus, and the other files and model folders that it reads."""
    changing = {key: value for key, value in values.items() if key not in ("out", "objective")}
    changing["trainer"] = model_changing(values["trainer"])
    digest = hashlib.sha256(json.dumps(changing, sort_keys=True).encode())
    files = (_content(Path(name).expanduser()) for name in (*inputs, corpus.grammar, *_source_files(values)))
    for part in *_corpus_parts(corpus), *files, *_indirect_parts(values, corpus):
        digest.update(ascii(part).encode())
    return digest.hexdigest() + "\n"


def file_digest(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise unreadable(path, error) from None


def _corpus_parts(corpus: Corpus) -> Iterator[object]:
    for part in corpus.train, corpus.validation, corpus.test:
        yield audio_digests(part)
    for part in corpus.train, corpus.validation, corpus.test, corpus.unreadable_test:
        yield [(u.id, u.words, u.speaker, u.word_segments, u.phone_segments) for u in part]
    for lexicon in corpus.lexicon, corpus.dictionary, corpus.syllables:
        yield None if lexicon is None else lexicon.to_dict()
    yield corpus.sample_rate, sorted(corpus.unit_classes.items())


def _content(path: Path) -> object:
    """Of a file or a model. The name of a file's folder counts, since it may say what kind of sound that is."""
    for description in path / DESCRIPTION_FILE, path / "model" / DESCRIPTION_FILE:
        if description.is_file():
            # It names the weights by their content.
            return file_digest(description)
    if (path / "config.json").is_file():
        return [file_digest(file) for file in walk_files(path)]
    return (path.parent.name, file_digest(path)) if path.is_file() else None


def _source_files(values: dict[str, Any]) -> Iterator[str]:
    """Those of the user's own networks, and of their own functions for the topology search."""
    search = values.get("search", {})
    named = (values.get("module") or {}).get("_target_"), *search.get("generators", ()), *search.get("objectives", ())
    for module in *(str(name).rpartition(".")[0] for name in named), *values.get("allow_import", ()):
        # What is wrong with a name is told where it is used.
        with suppress(ImportError, ValueError):
            if module.partition(".")[0] != "hmmtorch" and (spec := find_spec(module)) and spec.origin:
                yield spec.origin


def _indirect_parts(values: dict[str, Any], corpus: Corpus) -> Iterator[object]:
    """What a setting leads to, beyond any file that it names."""
    grammar, encoding = Path(values.get("decode", {}).get("grammar", "")).expanduser(), values["data"].get("encoding")
    if grammar.is_file() and file_format(grammar, encoding) == "JSGF":
        # It may import other grammars.
        network = read_grammar(grammar, encoding)
        assert isinstance(network, WordNetwork)
        yield network.words, [array.tolist() for array in network.arrays().values()]
    if (init := values.get("init")) and names_pretrained(init):
        # The hub's cache keeps each revision in a folder of that name.
        yield PretrainedFiles(init).folder.name
    if values.get("features", {}).get("kind") == "pretrained" and not init:
        yield build_front_end(values["features"], corpus.sample_rate).fingerprint()
    if values.get("align"):
        # Recordings that training cannot use are aligned too, and a transcript's other tiers are copied.
        recordings = read_layout(DataConfig.from_dict(values["data"]), corpus.lexicon.find).recordings
        trained = {u.audio.path for u in (*corpus.train, *corpus.validation, *corpus.test)}
        files = {path for each in recordings for path in (each.audio.path, each.transcript) if path} - trained
        yield [_content(file) for file in sorted(files)]
