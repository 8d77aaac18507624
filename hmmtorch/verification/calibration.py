"""Fitting a confidence model to outcomes, and calibrating it and its threshold on other, held-out ones."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from copy import deepcopy

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.evaluation_mode import evaluating
from hmmtorch.recognizer import Recognizer
from hmmtorch.settings import check_names
from hmmtorch.training.data import warn
from hmmtorch.verification.config import FusionConfig, ThresholdConfig
from hmmtorch.verification.data import VerifierDataModule
from hmmtorch.verification.fusion import ConfidenceModel, Fusion, Labelled, choose_sources, logistic_regression
from hmmtorch.verification.trials import IN_VOCABULARY, Outcomes, digests
from hmmtorch.verification.verifier import Verifier, is_dictation

_LEAST_VALIDATION = 60
_CHOICE_FOLDS = 3
# How firmly a calibration is held to where it starts, in trials' worth.
_CALIBRATION_RIDGE = 3.0
_LEAST_CALIBRATION_TRIALS = 5
# Words heard in other sound show what a wrong word is like, where the recogniser itself makes few errors.
_OOV_WORD_WEIGHT = 0.1
# Rarer kinds of sound share one gate.
_MOST_GATES, _LEAST_GATE_TRIALS = 6, 15


def fit_confidence_model(names: Sequence[str], fitted: Outcomes, fusion: FusionConfig) -> ConfidenceModel:
    """Choose among the sources `names` and fuse them: once for words, and once for each kind of other sound."""
    fitted = fitted.take(fitted.evidence.word_counts > 0)
    inside, owners, weights = fitted.in_vocabulary, fitted.evidence.owners, _weights(fitted, fusion.oov_share)
    folds = fitted.folds(_CHOICE_FOLDS)

    def fused(values: Mapping[str, Tensor], labels: Labelled, folds: Tensor) -> Fusion:
        values = {name: values[name] for name in names}
        chosen = choose_sources(values, labels, folds, fusion.max_sources) if fusion.greedy else names
        return Fusion(fusion.kind, {name: values[name].shape[1] for name in chosen}, fusion.hidden).fit(values, labels)

    labels = Labelled(fitted.right_words, weights.where(inside, _OOV_WORD_WEIGHT * weights)[owners])
    fusions = [fused(fitted.evidence.values, labels, folds[owners])]
    for kinds in _gated_kinds(fitted):
        rows = inside | fitted.of_kind(*kinds)
        values = {name: columns[rows] for name, columns in fitted.evidence.means.items()}
        fusions.append(fused(values, Labelled.evenly(inside[rows]), folds[rows]))
    return ConfidenceModel(*fusions).eval()


def calibrated_on(verifier: Verifier, data: VerifierDataModule, settings: Mapping[str, float]) -> Verifier:
    """What `Recognizer.calibrated` does."""
    if not isinstance(data, VerifierDataModule):
        raise InputError(f"calibrated takes a VerifierDataModule, not a {type(data).__name__}.")
    check_names("", settings, ["oov_share", *vars(ThresholdConfig())])
    threshold = ThresholdConfig.from_dict({name: value for name, value in settings.items() if name != "oov_share"})
    fusion = FusionConfig.from_dict({name: value for name, value in settings.items() if name == "oov_share"})
    data.attach(Recognizer(verifier.engine))
    with evaluating(verifier):
        held_out = Outcomes.of(verifier, data.trials("validation"))
    verifier = calibrated(verifier, held_out, fusion.oov_share, threshold)
    if not verifier.decides and (idle := sorted(settings.keys() - {"oov_share"})):
        warn(f"{idle[0]}: has no effect, since in dictation each word has a confidence and nothing is rejected.")
    return verifier


def calibrated(verifier: Verifier, held_out: Outcomes, oov_share: float, threshold: ThresholdConfig) -> Verifier:
    """The same verifier, with probabilities and a threshold that suit `held_out`. Warns of what makes them doubtful."""
    speech = held_out.take(held_out.in_vocabulary)
    if not speech.trials:
        raise InputError(
            "There is no validation speech in the recogniser's words to calibrate on. Give the corpus that the model "
            "was trained on, with a validation_share above 0."
        )
    if shared := len(digests(held_out.trials) & verifier.fitted_on):
        warn(
            f"{shared} of the speakers and sounds in the validation set were fitted on too, so confidences will be "
            "too high for new ones. Validate on other speakers and sounds."
        )
    if verifier.engine.refit:
        warn(
            "The recogniser was trained on its corpus's validation set too. If this is that corpus, confidences will "
            "be too high for new speakers: use retrain=true, or train the recogniser with refit=false."
        )
    if speech.right.all():
        warn(
            f"The recogniser got all {len(speech.trials)} validation utterances right, so nothing shows how likely a "
            "wrong answer is. Give more, or harder, validation speech."
        )
    elif len(speech.trials) < _LEAST_VALIDATION:
        warn(f"With only {len(speech.trials)} validation utterances, the share that is rejected is only approximate.")
    verifier = verifier.replaced()
    for name, model in verifier.confidence.items():
        verifier.confidence[name] = calibrated_model(model, held_out, oov_share, threshold).to(verifier.model.device)
    verifier.calibrated_on_dictation = is_dictation(verifier.engine)
    return verifier


@torch.no_grad()
def calibrated_model(
    model: ConfidenceModel, held_out: Outcomes, oov_share: float, threshold: ThresholdConfig
) -> ConfidenceModel:
    """A copy on the CPU, whose fusions are unchanged. Any earlier calibration is forgotten."""
    model = ConfidenceModel(*deepcopy(model.fusions)).to("cpu", torch.float64).eval()
    heard = held_out.take(held_out.evidence.word_counts > 0)
    if len(model.gates):
        labels = Labelled(heard.in_vocabulary, _weights(heard, oov_share))
        _recalibrate(model.gate_calibration, model.inside_log_odds(heard.evidence)[:, None], labels)
    speech = heard.take(heard.in_vocabulary)
    words = model.word_log_odds(speech.evidence)
    _recalibrate(model.word_calibration, words[:, None], Labelled.evenly(speech.right_words))
    summaries = model.summaries(speech.evidence, model.word_log_odds(speech.evidence))
    _recalibrate(model.utterance_calibration, summaries, Labelled.evenly(speech.right))
    if threshold.costs:
        model.threshold.fill_(math.log(threshold.costs[1] / threshold.costs[0]))
    else:
        scores = model(held_out.evidence).utterances[held_out.in_vocabulary]
        model.threshold.fill_(threshold_for(scores, threshold.rejection_rate))
    return model


def threshold_for(scores: Tensor, rejection_rate: float) -> float:
    """A finite value that this share of new scores will fail to exceed, going by `scores` (N,). -inf always fails.

    A new score falls below the k-th lowest with probability k / (N + 1), so the threshold is put in the gap that holds
    that quantile. Rounding `rejection_rate * N` would reject too much: 9% for 5%, going by 16 scores.
    """
    finite = scores[scores.isfinite()].sort().values.tolist() or [0.0]
    rejected = min(max(int(rejection_rate * (len(scores) + 1)) - int((~scores.isfinite()).sum()), 0), len(finite) - 1)
    lower = [score for score in finite[:rejected] if score < finite[rejected]]
    return (lower[-1] + finite[rejected]) / 2 if lower else finite[0] - 1


def _gated_kinds(outcomes: Outcomes) -> list[list[str]]:
    """For each gate, the kinds of sound that it tells from the vocabulary."""
    counts = Counter(trial.kind for trial in outcomes.trials if trial.kind != IN_VOCABULARY)
    common = [kind for kind, count in counts.most_common(_MOST_GATES - 1) if count >= _LEAST_GATE_TRIALS]
    return [kinds for kinds in [*([kind] for kind in common), [kind for kind in counts if kind not in common]] if kinds]


def _recalibrate(calibration: Tensor, inputs: Tensor, labels: Labelled) -> None:
    """With too few trials of either kind, or a fit that would turn the order around, the calibration stays."""
    fitted = logistic_regression(inputs, labels, calibration, _CALIBRATION_RIDGE)
    if fitted[0] > 0 and min(int(labels.right.sum()), int((~labels.right).sum())) >= _LEAST_CALIBRATION_TRIALS:
        calibration.copy_(fitted)


def _weights(outcomes: Outcomes, oov_share: float) -> Tensor:
    """(U,): 1 in the vocabulary, and outside it whatever makes that `oov_share` of the whole."""
    inside = outcomes.in_vocabulary
    outside = oov_share / (1 - oov_share) * int(inside.sum()) / max(int((~inside).sum()), 1)
    return torch.ones(len(inside), dtype=torch.float64).where(inside, outside)
