"""Bringing what an earlier release stored up to today's format. Nothing after this knows of an old one."""

import json
import re
from collections.abc import Mapping
from itertools import compress
from typing import Any

from torch import Tensor

from hmmtorch.formats.grammars.word_network import is_sentence_mark

FORMAT_VERSION = 3

Description = dict[str, Any]
Tensors = dict[str, Tensor]
_TRAINING_AUDIO = "utterance_seconds", "digital_silence", "bandwidth", "normalization_prior"
# The training settings that a stored model may lack, each with the value that does what was done without it.
_ADDED_SETTINGS: dict[str, Description] = {
    "model": {"straighten": False, "short_pause": True, "learn_pauses": False, "word_position": False, "edges": False},
    "schedule": {
        "start_hours": None,
        "bootstrap_hours": None,
        "realignments": 0,
        "acoustic_scale": 1.0,
        "keep_boundaries": False,
    },
    "network": {"optimizer": "adamw"},
    "criterion": {"optimizer": "adamw"},
    "lang": {"min_tied_frames": 100.0},
}
# A source of evidence that a config named as its `_target_` was stored by its class's path. These have moved.
_MOVED_SOURCES = {
    "hmmtorch.verification.background.AntiModel": "anti_model",
    "hmmtorch.verification.background.GarbageModel": "garbage",
    "hmmtorch.verification.classifiers.ConvolutionalNetwork": "convolution",
    "hmmtorch.verification.durations.DurationRange": "duration_range",
    "hmmtorch.verification.durations.DurationSpread": "duration_spread",
    "hmmtorch.verification.sentences.LatticeEvidence": "lattice",
    "hmmtorch.verification.sentences.UnitNetwork": "unit_network",
    "hmmtorch.verification.sentences.WordFrequency": "frequency",
}


def migrate(description: Description, tensors: Tensors, version: int) -> tuple[Description, Tensors]:
    """The description and tensors of a model of that format `version`, as this release would have saved them."""
    if version < 3:
        _name_thai_letters(description)
    if description["kind"] not in ("hmm", "verified"):
        return description, tensors
    if version < 2:
        _from_format_1(description)
    if version < 3:
        _from_format_2(description)
        tensors = _renamed_weights(tensors)
        if description["kind"] == "verified":
            description["verifier"].setdefault("fitted_on", [])
            description["verifier"].setdefault("calibrated_on_dictation", _has_large_vocabulary(tensors))
            for source in description["verifier"]["sources"].values():
                source["kind"] = _MOVED_SOURCES.get(source["kind"], source["kind"])
    return description, tensors


def migrate_checkpoint(checkpoint: dict[str, Any]) -> None:
    """The same for the models in a Lightning checkpoint, in place. Those of format 2 name no version."""
    if checkpoint.get("format_version", 2) < 3:
        checkpoint["state_dict"] = _renamed_weights(checkpoint["state_dict"])
        if "recognizer" in checkpoint:
            description, tensors = migrate(json.loads(checkpoint["recognizer"][0]), checkpoint["recognizer"][1], 2)
            checkpoint["recognizer"] = json.dumps(description), tensors
        checkpoint["teachers"] = [
            (json.dumps(_scorer_from_format_2(json.loads(text))), _renamed_weights(state))
            for text, state in checkpoint.get("teachers", ())
        ]
        # The data module's entry, which is named after its class, held what training had learned about the data.
        entries = (entry for entry in checkpoint.values() if isinstance(entry, dict) and "speaker_transforms" in entry)
        checkpoint["data_state"] = next(entries, {"speaker_transforms": {}, "aligned": None})
        checkpoint["random_states"] = {}
        # Only a verifier's checkpoint has moments, and one of weights alone has no optimiser.
        if "moments" in checkpoint and checkpoint.get("lr_schedulers"):
            _drop_empty_groups(checkpoint["optimizer_states"][0], checkpoint["lr_schedulers"][0])
        # It did not name its task, nor hold that task's arguments.
        task = "SequenceTraining" if "seed" in checkpoint else "BaumWelch"
        checkpoint["task"], checkpoint["arguments"] = task if "recognizer" in checkpoint else None, "{}"
        checkpoint["unstored_arguments"] = ("loss",) if task == "SequenceTraining" else ()
        checkpoint["format_version"] = FORMAT_VERSION


def _drop_empty_groups(optimizer: dict[str, Any], schedule: dict[str, Any]) -> None:
    """A verifier's optimiser had a group for every part, even for those that were frozen or absent."""
    filled = [bool(group["params"]) for group in optimizer["param_groups"]]
    optimizer["param_groups"] = list(compress(optimizer["param_groups"], filled))
    for name in schedule.keys() & {"base_lrs", "_last_lr", "lr_lambdas"}:
        schedule[name] = list(compress(schedule[name], filled))


def _renamed_weights(tensors: Mapping[str, Tensor]) -> Tensors:
    """Format 2 kept a network's weights under the front-end."""
    renamed = {}
    for name, tensor in tensors.items():
        for owner in "", "model.", "verifier.model.":
            if name.startswith(old := f"{owner}front_end.network."):
                name = f"{owner}network.{name.removeprefix(old)}"
                break
        renamed[name] = tensor
    return renamed


def _name_thai_letters(description: Description) -> None:
    """Thai was first spelled with its letters as units. The settings of such a model say nothing of tones."""
    spelling = description.get("spelling", {})
    if re.fullmatch("(th|tha|thai)([-_].*)?", spelling.get("language", ""), re.IGNORECASE) and "tones" not in spelling:
        description["spelling"] = {"language": "letters"}


def _has_large_vocabulary(tensors: Mapping[str, Tensor]) -> bool:
    """Whether the grammar is an n-gram model of over 1,000 words, without its sentence marks and unknown word."""
    if "grammar.description" not in tensors:
        return False
    words = json.loads(tensors["grammar.description"].cpu().numpy().tobytes())[0]
    return sum(not is_sentence_mark(word) and word.lower() not in ("<unk>", "!!unk", "[unk]") for word in words) > 1000


def _from_format_1(description: Description) -> None:
    for settings in description["settings"], *description["tuning"]:
        settings.setdefault("max_active", 2000)
    front_end = description["model"]["front_end"]
    if front_end["kind"] == "pretrained":
        # Its features went through the encoder's last norm, whichever layer they came from.
        front_end.setdefault("final_norm", True)


def _from_format_2(description: Description) -> None:
    description["model"] = _scorer_from_format_2(description["model"])
    description.setdefault("language_model_beam", 15.0)
    training = dict(description.pop("training"))
    # Only a model that was converted from HTK kept nothing of its training.
    description["centred_times"] = bool(training)
    description["training_audio"] = {name: training.pop(name) for name in _TRAINING_AUDIO if name in training}
    description["boundary_scale"] = training.pop("boundary_scale", None)
    description["refit"] = bool(training.pop("refit", False))
    for group, added in _ADDED_SETTINGS.items():
        # A model that was trained further from one of HTK's has an empty group "model".
        if training.get(group):
            training[group] = added | training[group]
    description["training_config"] = training


def _scorer_from_format_2(model: Description) -> Description:
    units, front_end = model["units"], model["front_end"]
    units = {"language": None, **units} if "tokens" in units else {"weighted": True, **units}
    if front_end["kind"] != "network":
        return {**model, "scorer": "emissions", "units": units}
    kept = {name: front_end[name] for name in ("sample_rate", "frame_shift", "source")}
    return {"scorer": "network", "units": units, **kept}
