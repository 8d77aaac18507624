"""A CTC model of the transformers library, from a hub or a folder, as a network and its `Lang`."""

import re
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError, some_words
from hmmtorch.features.batches import checked_counts
from hmmtorch.features.pretrained import frame_geometry, standardized
from hmmtorch.formats.hub import PretrainedFiles, quiet_transformers, without_code
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.token_spelling import are_phones
from hmmtorch.models.network import NetworkScorer
from hmmtorch.text.espeak import voice_for
from hmmtorch.text.spelling import LETTERS

MODEL_TYPES = (
    *("wav2vec2", "wav2vec2-conformer", "hubert", "wavlm", "data2vec-audio"),
    *("unispeech", "unispeech-sat", "sew", "sew-d", "wav2vec2-bert"),
)
_BLANK_NAME = re.compile(r"[<\[](blank|blk|ctc_blank|eps|epsilon|b)[>\]]", re.IGNORECASE)
# A tokenizer of many languages names this one unless someone chose another.
_DEFAULT_LANGUAGE = "eng"
# w2v-BERT's feature extractor fixes these sizes, in samples, and takes the others as settings.
_BAND_SHIFT, _BAND_WINDOW = 160, 400
_BAND_SETTINGS = "feature_size", "num_mel_bins", "padding_value", "sampling_rate", "stride"


class PretrainedCtc(nn.Module):
    """From waves to log probabilities of tokens, prepared as the model's own feature extractor would.

    Args:
        config: the model's, as transformers writes it.
        normalize: whether each wave is scaled to zero mean and unit variance.
        attention_mask: whether the model can be told of padding. If not, it takes one utterance at a time.
        bands: for w2v-BERT, which takes mel bands in place of samples, the settings of its feature extractor.
    """

    def __init__(
        self, config: Mapping[str, Any], normalize: bool, attention_mask: bool, bands: Mapping[str, int] | None = None
    ) -> None:
        super().__init__()
        if config.get("model_type") not in MODEL_TYPES:
            raise InputError(f"its network is of a type that is not one of {', '.join(MODEL_TYPES)}.")
        with quiet_transformers() as transformers:
            settings = transformers.AutoConfig.for_model(**without_code(config))
            model = transformers.AutoModelForCTC.from_config(settings, trust_remote_code=False)
        self._set(model, normalize, attention_mask, bands)

    @classmethod
    def around(cls, model: Any, normalize: bool, attention_mask: bool, bands: Mapping[str, int] | None = None) -> Self:
        """For a model that is already built."""
        network = cls.__new__(cls)
        nn.Module.__init__(network)
        network._set(model, normalize, attention_mask, bands)
        return network

    def _set(self, model: Any, normalize: bool, attention_mask: bool, bands: Mapping[str, int] | None) -> None:
        self.model, self.normalize, self.attention_mask = model.float(), normalize, attention_mask
        config, self._extractor = model.config, None
        if bands:
            with quiet_transformers() as transformers:
                self._extractor = transformers.SeamlessM4TFeatureExtractor(**bands)
            self.shift = _BAND_SHIFT * bands["stride"]
            self.length = _BAND_WINDOW + self.shift
        else:
            # Otherwise the gradient is taken through the convolutions even when they are frozen.
            model.base_model.feature_extractor._requires_grad = False
            self.shift, self.length = frame_geometry(config)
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
            logits = [rows[:count] for rows, count in zip(self.model(batch, mask).logits, frames, strict=True)]
        else:
            logits = [self.model(**self._inputs(sound)).logits[0] for sound in sounds]
        found = {row: each.to(self.model.dtype).log_softmax(1) for row, each in zip(kept, logits, strict=True)}
        rows = [
            found.get(row, waves.new_zeros(0, config.vocab_size, dtype=self.model.dtype)) for row in range(len(waves))
        ]
        return nn.utils.rnn.pad_sequence(rows, True), torch.tensor(list(map(len, rows)), device=waves.device)

    def _inputs(self, sound: Tensor) -> Mapping[str, Tensor]:
        if self._extractor is None:
            return {"input_values": sound[None]}
        samples, rate = sound.detach().float().cpu().numpy(), self._extractor.sampling_rate
        inputs = self._extractor(samples, sampling_rate=rate, return_tensors="pt").to(sound.device)
        return {**inputs, "input_features": inputs.input_features.to(sound.dtype)}


def load_ctc_model(files: PretrainedFiles, language: str | None = None) -> tuple[NetworkScorer, Lang]:
    """`language` is one of those that the model has an adapter for, or that in which words become its phones."""
    name, config = files.name, files.config
    kind, classes = config.get("model_type"), str(config.get("architectures") or "ForCTC").strip("[]'")
    if "ForCTC" not in classes:
        raise InputError(
            f"{name}: is a {classes}, not a CTC model, so it gives no scores of letters. Use one that was "
            "fine-tuned for recognition, such as facebook/wav2vec2-base-960h."
        )
    if kind not in MODEL_TYPES:
        raise InputError(
            f"{name}: is a {kind} model, and only these CTC models load by name: {', '.join(MODEL_TYPES)}. "
            "Wrap it in a module of your own, for Recognizer.from_module."
        )
    settings, vocabulary, adapter = files.settings("tokenizer_config.json"), files.settings("vocab.json"), None
    has_languages = any(isinstance(entry, dict) for entry in vocabulary.values())
    if has_languages:
        language = _chosen_language(name, sorted(vocabulary), language, settings.get("target_lang"))
        adapter = _adapter(files, language, is_saved=language == settings.get("target_lang"))
        if adapter:
            with files.reading("adapter"):
                config["vocab_size"] = len(adapter["lm_head.weight"])
    # Otherwise a tokenizer of phones wants a package that only its own pronouncing needs.
    tokenizer = files.tokenizer(**{"target_lang": language} if has_languages else {"do_phonemize": False})
    model, extractor = files.model(for_ctc=True, adapter=adapter), files.extractor()
    habits: dict[str, Any] = {"normalize": False, "attention_mask": bool(extractor.return_attention_mask)}
    if kind == "wav2vec2-bert":
        habits["bands"] = {name: int(getattr(extractor, name)) for name in _BAND_SETTINGS}
    else:
        habits["normalize"] = bool(extractor.do_normalize)
    network, rate = PretrainedCtc.around(model, **habits).eval(), int(extractor.sampling_rate)

    tokens = [token or "" for token in tokenizer.convert_ids_to_tokens(list(range(model.config.vocab_size)))]
    # Such a tokenizer holds capitals, and prints them in lower case.
    if getattr(tokenizer, "do_lower_case", False):
        tokens = [token.lower() for token in tokens]
    between = str(getattr(tokenizer, "word_delimiter_token", None))
    spoken = None if has_languages else _language_of_phones(name, tokens, settings, language)
    lang = Lang.ctc(
        tokens, _blank(network, rate, tokens, tokenizer), between if between in tokens else None, None, spoken
    )
    source = {"module": __name__, "class": "PretrainedCtc", "arguments": {"config": config, **habits}}
    return NetworkScorer(lang.units, network, rate, network.shift / rate, source), lang


def _chosen_language(name: str, languages: list[str], given: str | None, saved: str | None) -> str:
    language = given or (languages[0] if len(languages) == 1 else None if saved == _DEFAULT_LANGUAGE else saved)
    if language is None or language not in languages:
        alike = [code for code in languages if given and code.startswith(given[:2].lower())]
        raise InputError(
            f"{name}: has {len(languages):,} language(s){f', and {given} is none of them' if given else ''}. Choose "
            f"with --language, or language= in Recognizer.load: {some_words(alike or languages)}."
        )
    return language


def _adapter(files: PretrainedFiles, language: str, is_saved: bool) -> dict[str, Tensor]:
    """The weights that differ by language. Those of the language that the model `is_saved` in may be in it already."""
    file = f"adapter.{language}.safetensors"
    files.fetch([file])
    has_file = (files.folder / file).exists() or (files.folder / f"adapter.{language}.bin").exists()
    return files.tensors([file]) if has_file or not is_saved else {}


def _language_of_phones(name: str, tokens: list[str], settings: Mapping[str, Any], given: str | None) -> str | None:
    """As `Lang.ctc` takes it. `settings` are the tokenizer's."""
    has_phone_tokenizer = "Phoneme" in str(settings.get("tokenizer_class"))
    if given == LETTERS or not (has_phone_tokenizer or are_phones(tokens)):
        if given not in (None, LETTERS):
            raise InputError(f"{name}: spells words in one set of letters, so it takes no language. Leave that out.")
        return None
    uses_espeak = settings.get("do_phonemize", True) and settings.get("phonemizer_backend", "espeak") == "espeak"
    language = given or (settings.get("phonemizer_lang", "en-us") if has_phone_tokenizer and uses_espeak else "")
    if given:
        voice_for(given)
    return language or ""


@torch.no_grad()
def _blank(network: PretrainedCtc, rate: int, tokens: list[str], tokenizer: Any) -> int:
    """Of the columns that the model's files might mean by the blank, the one that it says of silence."""
    pads = [network.model.config.pad_token_id, tokenizer.pad_token_id]
    named = [column for column, token in enumerate(tokens) if _BLANK_NAME.fullmatch(token)]
    # fairseq's blank is its "<s>", and others add a last column that has no token.
    unnamed = [0 if tokens[0] == "<s>" else None, len(tokens) - 1 if len(tokens) > len(tokenizer) else None]
    columns = [n for n in dict.fromkeys([*named, *pads, *unnamed]) if n is not None and 0 <= n < len(tokens)]
    if len(columns) == 1:
        return columns[0]
    columns = columns or list(range(len(tokens)))
    noise = 1e-3 * torch.randn(rate, generator=torch.Generator().manual_seed(0))
    scores = network(torch.stack([noise, torch.zeros(rate)]))[0]
    return columns[int(scores[..., columns].exp().sum((0, 1)).argmax())]
