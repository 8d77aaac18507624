"""A model as transformers saves it, in a folder or on the Hugging Face hub. Needs the `pretrained` extra.

Transformers is never given a name to look up, or a file of weights to open. So it unpickles nothing, runs no code of a
repository's, and asks no service to convert one.
"""

import json
import logging
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import DESCRIPTION_FILE

_CONFIG, _WEIGHTS, _INDEX = "config.json", "model.safetensors", "model.safetensors.index.json"
_PEFT_CONFIG = "adapter_config.json"
_SETTINGS = [_CONFIG, _INDEX, _PEFT_CONFIG, "preprocessor_config.json", "processor_config.json"]
_TOKENIZER = ["vocab.*", "tokenizer*.json", "special_tokens_map.json", "added_tokens.json", "merges.txt", "*.model"]
# A `Path` makes one slash of the two.
_HUB_NAME = re.compile(r"(?P<scheme>hf://?)?(?P<name>(?P<owner>\w[\w.-]*)/\w[\w.-]*)", re.ASCII)
# Where the recipes write by default.
_RUNS_FOLDER = "runs"
# With these, a config would choose code for transformers to fetch or import.
_CODE_KEYS = re.compile(r"_|auto_map|.*implementation|quantization_config")
_CONVERT = (
    "Pickled weights, such as pytorch_model.bin, are never opened. If you trust the model, convert it: load it with "
    "transformers' from_pretrained, and write it and its processor to a folder with save_pretrained."
)


def names_pretrained(path: str | os.PathLike[str]) -> bool:
    """Whether it is a folder of transformers', or a name on the hub."""
    if os.path.exists(path):
        return Path(path, _CONFIG).is_file() and not Path(path, DESCRIPTION_FILE).exists()
    return _hub_name(path) is not None


def _hub_name(path: str | os.PathLike[str]) -> re.Match[str] | None:
    """Matches "hf://owner/model", or a string "owner/model" that nothing shows to be a path."""
    match = _HUB_NAME.fullmatch(path if isinstance(path, str) else Path(path).as_posix())
    if match is None or match["scheme"]:
        return match
    is_path = not isinstance(path, str) or match["owner"] == _RUNS_FOLDER or os.path.lexists(match["owner"])
    return None if is_path else match


class PretrainedFiles:
    """The files of one model. Those of its settings and tokenizer are fetched at once, and others when they are needed.

    A name may be a mistyped path, so the hub is asked without the user's token. That is sent only for a model that is
    known to be the hub's: one that is written "hf://owner/model", is gated, or was downloaded before.

    Attributes:
        folder: where the files are.
        config: the content of config.json, without the keys that name code.
    """

    def __init__(self, name: str | os.PathLike[str], revision: str | None = None) -> None:
        self.name, self.folder, self._revision = os.fspath(name), Path(name), revision
        self._on_hub, self._sends_token = None if os.path.exists(name) else _hub_name(name), False
        if not self._on_hub and not self.folder.is_dir():
            raise InputError(
                f"{name}: is not a folder. Check the path, or name a model on the hub as hf://OWNER/MODEL."
            )
        self.fetch([*_SETTINGS, *_TOKENIZER])
        self.config = without_code(self.settings(_CONFIG))
        if (self.folder / _PEFT_CONFIG).exists():
            raise InputError(f"{name}: holds a PEFT adapter. Merge it with merge_and_unload, and save the result.")
        if not self.config:
            raise InputError(f"{name}: has no {_CONFIG}. Give a model that transformers saved.")

    def fetch(self, patterns: list[str]) -> None:
        """Bring any files of these names into the `folder`, all from one commit."""
        if not self._on_hub:
            return
        place = f"{self.name}: is not a model folder here, and as a name on the model hub it "
        with quiet_transformers(place):
            import huggingface_hub as hub

            name = self._on_hub["name"]
            try:
                is_known = self._on_hub["scheme"] or isinstance(hub.try_to_load_from_cache(name, _CONFIG), str)
                token = None if is_known or self._sends_token else False
                folder = hub.snapshot_download(name, revision=self._revision, allow_patterns=patterns, token=token)
            # The hub's client and those that it calls share no base class of errors.
            except Exception as error:
                if self._sends_token or not isinstance(error, hub.utils.GatedRepoError):
                    raise InputError(
                        f"{place}cannot be fetched ({_cause(error).split('. ')[0]}). Check the name, and that the hub "
                        f"can be reached. For a private or gated model, log in and write hf://{name}."
                    ) from None
                self._sends_token = True
                self.fetch(patterns)
            else:
                self.folder, self._revision = Path(folder), Path(folder).name

    def settings(self, file: str) -> dict[str, Any]:
        """The content of a JSON file, which is empty if there is no such file."""
        with self.reading(file):
            return dict(json.loads((self.folder / file).read_bytes())) if (self.folder / file).exists() else {}

    def tensors(self, files: Iterable[str]) -> dict[str, Tensor]:
        """The content of safetensors files, together."""
        names, tensors = sorted(files), dict[str, Any]()
        for file in names:
            if not re.fullmatch(r"[\w.-]+\.safetensors", file):
                raise InputError(f'{self.name}: needs weights as safetensors beside it, and names "{file}". {_CONVERT}')
        self.fetch(names)
        for file in names:
            if not (self.folder / file).exists():
                raise InputError(
                    f"{self.name}: cannot be loaded. It needs weights as safetensors, and has no {file}. {_CONVERT}"
                )
            with self.reading(file):
                tensors |= safetensors.torch.load_file(self.folder / file)
        return tensors

    def model(self, for_ctc: bool, adapter: Mapping[str, Tensor] | None = None) -> Any:
        """The network, with its CTC head or without. The weights of an `adapter` take the place of its own."""
        with self.reading(_INDEX):
            shards = set(map(str, self.settings(_INDEX).get("weight_map", {}).values()))
        weights = self.tensors([_WEIGHTS] if not shards or (self.folder / _WEIGHTS).exists() else shards)
        with quiet_transformers(f"{self.name}: ") as transformers, self.reading("network"):
            config = transformers.AutoConfig.for_model(**self.config)
            kind = (transformers.MODEL_FOR_CTC_MAPPING if for_ctc else transformers.MODEL_MAPPING)[type(config)]
            weights |= adapter or {}
            model, report = kind.from_pretrained(None, config=config, state_dict=weights, output_loading_info=True)
        if missing := sorted(key for key in report["missing_keys"] if not key.endswith("masked_spec_embed")):
            raise InputError(f"{self.name}: is not a whole model, as its weights lack {missing[0]}. Use another one.")
        # Checkpoints often go without this one, which only training reads.
        for key in report["missing_keys"]:
            torch.nn.init.uniform_(model.get_parameter(key), generator=torch.Generator().manual_seed(0))
        return model.float()

    def extractor(self) -> Any:
        """The feature extractor, whose settings say how waves are prepared."""
        with quiet_transformers(f"{self.name}: ") as transformers, self.reading("feature extractor"):
            takes_bands = self.config["model_type"] == "wav2vec2-bert"
            kind = transformers.SeamlessM4TFeatureExtractor if takes_bands else transformers.Wav2Vec2FeatureExtractor
            return kind.from_pretrained(self.folder.absolute())

    def tokenizer(self, **settings: Any) -> Any:
        with quiet_transformers(f"{self.name}: ") as transformers, self.reading("tokenizer"):
            config = transformers.AutoConfig.for_model(**self.config)
            return transformers.AutoTokenizer.from_pretrained(
                self.folder.absolute(), config=config, trust_remote_code=False, **settings
            )

    @contextmanager
    def reading(self, part: str) -> Iterator[None]:
        """Around code that reads a `part` of the model: any failure becomes one error that names it."""
        try:
            yield
        except InputError:
            raise
        # json, safetensors and transformers share no base class of errors.
        except Exception as error:
            raise InputError(
                f"{self.name}: its {part} cannot be loaded ({_cause(error)}). Copy the whole model again."
            ) from None


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def without_code(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config without the keys that would make transformers fetch or import code."""
    return {key: value for key, value in config.items() if not _CODE_KEYS.match(key)}


@contextmanager
def quiet_transformers(place: str = "A pretrained model ") -> Iterator[Any]:
    """The transformers package, without its warnings about unused weights, and the hub's about each retry."""
    try:
        import transformers
    except ImportError:
        raise InputError(f"{place}needs the transformers package. Run: pip install 'hmmtorch[pretrained]'") from None
    verbosity, has_bars = transformers.logging.get_verbosity(), transformers.logging.is_progress_bar_enabled()
    hub = logging.getLogger("huggingface_hub")
    hub_level = hub.level
    hub.setLevel(logging.ERROR)
    transformers.logging.set_verbosity_error()
    if has_bars and not sys.stderr.isatty():
        transformers.logging.disable_progress_bar()
    try:
        yield transformers
    finally:
        hub.setLevel(hub_level)
        transformers.logging.set_verbosity(verbosity)
        if has_bars:
            transformers.logging.enable_progress_bar()
