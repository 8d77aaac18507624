"""A CTC model of the transformers library, from a hub or a folder, as a network and its `Lang`."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.features.batches import checked_counts
from hmmtorch.features.network import NetworkFrontEnd
from hmmtorch.features.pretrained import frame_geometry, quiet_transformers, standardized
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.models.lang import Lang

MODEL_TYPES = (
    *("wav2vec2", "wav2vec2-conformer", "hubert", "wavlm", "data2vec-audio"),
    *("unispeech", "unispeech-sat", "sew", "sew-d"),
)
_CONFIG_FILE = "config.json"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
# With these, a config would choose code for transformers to fetch or import.
_CODE_KEYS = re.compile(r"_|auto_map|.*implementation|quantization_config")


def names_pretrained(path: str | os.PathLike[str]) -> bool:
    """Whether it is a folder of transformers', or a name such as "owner/model" that is no path here."""
    folder = Path(path)
    if os.path.exists(folder):
        return (folder / _CONFIG_FILE).is_file() and not (folder / DESCRIPTION_FILE).exists()
    return bool(_HUB_NAME.fullmatch(folder.as_posix())) and not os.path.exists(folder.parent)


class PretrainedCtc(nn.Module):
    """From waves to log probabilities of tokens, prepared as the model's own feature extractor would.

    Args:
        config: the model's, as transformers writes it.
        normalize: whether each wave is scaled to zero mean and unit variance.
        attention_mask: whether the model can be told of padding. If not, it takes one utterance at a time.
    """

    def __init__(self, config: Mapping[str, Any], normalize: bool, attention_mask: bool) -> None:
        super().__init__()
        if config.get("model_type") not in MODEL_TYPES:
            raise InputError(f"its network is of a type that is not one of {', '.join(MODEL_TYPES)}.")
        with quiet_transformers() as transformers:
            settings = transformers.AutoConfig.for_model(**_without_code(config))
            self._set(
                transformers.AutoModelForCTC.from_config(settings, trust_remote_code=False), normalize, attention_mask
            )

    @classmethod
    def around(cls, model: Any, normalize: bool, attention_mask: bool) -> Self:
        """For a model that is already built."""
        network = cls.__new__(cls)
        nn.Module.__init__(network)
        network._set(model, normalize, attention_mask)
        return network

    def _set(self, model: Any, normalize: bool, attention_mask: bool) -> None:
        self.model, self.normalize, self.attention_mask = model.float(), normalize, attention_mask
        # Otherwise the gradient is taken through the convolutions even when they are frozen.
        model.base_model.feature_extractor._requires_grad = False
        config, (self.shift, self.length) = model.config, frame_geometry(model.config)
        if has_adapter := getattr(config, "add_adapter", False):
            self.shift *= config.adapter_stride**config.num_adapter_layers
        # Normalising over time, pooling, and convolutions in later layers all let padding in, even under a mask.
        is_plain = config.model_type in ("wav2vec2", "hubert", "wavlm") and not has_adapter
        self._batches = attention_mask and is_plain and config.feat_extract_norm == "layer"

    def forward(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        """(B, N) samples in [-1, 1] -> (B, T, tokens) and frame counts (B,)."""
        counts, config = checked_counts(waves, sample_counts).tolist(), self.model.config
        # In training, the model refuses an utterance that is shorter than one of its masks.
        least = self.length + self.shift * config.mask_time_length * self.training
        kept = {row: waves[row, :count].to(self.model.dtype) for row, count in enumerate(counts) if count >= least}
        sounds = list(map(standardized, kept.values()) if self.normalize else kept.values())
        if self._batches and len(sounds) > 1:
            lengths, batch = torch.tensor(list(map(len, sounds))), nn.utils.rnn.pad_sequence(sounds, True)
            mask = (torch.arange(batch.shape[1]) < lengths[:, None]).to(batch.device, torch.long)
            frames = self.model._get_feat_extract_output_lengths(lengths).tolist()
            logits = [own[:count] for own, count in zip(self.model(batch, mask).logits, frames, strict=True)]
        else:
            logits = [self.model(sound[None]).logits[0] for sound in sounds]
        found = {row: own.to(self.model.dtype).log_softmax(1) for row, own in zip(kept, logits, strict=True)}
        rows = [
            found.get(row, waves.new_zeros(0, config.vocab_size, dtype=self.model.dtype)) for row in range(len(waves))
        ]
        return nn.utils.rnn.pad_sequence(rows, True), torch.tensor(list(map(len, rows)), device=waves.device)


def load_ctc_model(path: str | os.PathLike[str]) -> tuple[NetworkFrontEnd, Lang]:
    """Only safetensors are read, and no code from the model's repository is run."""
    name, safely = os.fspath(path) if os.path.exists(path) else Path(path).as_posix(), {"trust_remote_code": False}
    place = name if os.path.exists(name) else f"{name}: is not a model folder here, and as a name on the model hub it"
    place += ":" * os.path.exists(name)
    with quiet_transformers(f"{place} ") as transformers:
        config = _config(transformers, name, place)
        kind, classes = config.get("model_type"), config.get("architectures") or ["ForCTC"]
        if not any(str(own).endswith("ForCTC") for own in classes):
            raise InputError(
                f"{name}: is a {classes[0]}, not a CTC model, so it gives no scores of letters. Use one that was "
                "fine-tuned for recognition, such as facebook/wav2vec2-base-960h."
            )
        if kind not in MODEL_TYPES:
            raise InputError(
                f"{name}: is a {kind} model, and only these CTC models load by name: {', '.join(MODEL_TYPES)}. "
                "Wrap it in a module of your own, for Recognizer.from_module."
            )
        try:
            settings = transformers.AutoConfig.for_model(**_without_code(config))
            extractor = transformers.Wav2Vec2FeatureExtractor.from_pretrained(name)
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, **safely)
            model, report = transformers.AutoModelForCTC.from_pretrained(
                name, config=settings, use_safetensors=True, output_loading_info=True, **safely
            )
            lang = _lang(tokenizer, settings)
        # The hub's client, safetensors and transformers share no base class of errors.
        except Exception as error:
            raise InputError(
                f"{name}: cannot be loaded ({' '.join(str(error).split())[:200]}). It needs weights as safetensors, "
                "and the files of its tokenizer and feature extractor."
            ) from None
    if missing := sorted(key for key in report["missing_keys"] if not key.endswith("masked_spec_embed")):
        raise InputError(f"{name}: is not a whole CTC model, as its weights lack {missing[0]}. Use a fine-tuned one.")
    for key in report["missing_keys"]:
        nn.init.uniform_(model.get_parameter(key), generator=torch.Generator().manual_seed(0))
    habits = {"normalize": bool(extractor.do_normalize), "attention_mask": bool(extractor.return_attention_mask)}
    network, rate = PretrainedCtc.around(model, **habits).eval(), int(extractor.sampling_rate)
    source = {"module": __name__, "class": "PretrainedCtc", "arguments": {"config": _without_code(config), **habits}}
    return NetworkFrontEnd(network, lang.pdf_count, rate, network.shift / rate, source), lang


def _config(transformers: Any, name: str, place: str) -> dict[str, Any]:
    try:
        return dict(transformers.PretrainedConfig.get_config_dict(name)[0])
    except Exception as error:
        cause = " ".join(str(error).split()).split(". ")[0][:200]
        if os.path.exists(name):
            raise InputError(f"{place} its {_CONFIG_FILE} cannot be read ({cause}). Copy the model again.") from None
        raise InputError(
            f"{place} cannot be fetched ({cause}). Check the name, and that the hub can be reached; or download the "
            "model elsewhere, and give its folder."
        ) from None


def _without_code(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in config.items() if not _CODE_KEYS.match(key)}


def _lang(tokenizer: Any, config: Any) -> Lang:
    tokens = [token or "" for token in tokenizer.convert_ids_to_tokens(list(range(config.vocab_size)))]
    # Such a tokenizer holds capitals, and prints them in lower case.
    if getattr(tokenizer, "do_lower_case", False):
        tokens = [token.lower() for token in tokens]
    between = getattr(tokenizer, "word_delimiter_token", None)
    blank = config.pad_token_id if tokenizer.pad_token_id is None else tokenizer.pad_token_id
    return Lang.ctc(tokens, blank, str(between) if str(between) in tokens else None)
