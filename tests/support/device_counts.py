"""Prints, as JSON, what the ops and EM ask of the stand-in device. Run it in a process of its own."""

import contextlib
import io
import json
import sys

import lightning as L
import stand_in_device as device
import torch
from graph_kinds import dense, left_to_right

import hmmtorch as ht
from hmmtorch.ops import checks, device_check
from hmmtorch.recipes import gpu
from hmmtorch.recipes.cli import main
from hmmtorch.training.alignments import realign

ON = device.DEVICE
FEW = {"train_voices": 2, "validation_voices": 1, "test_voices": 1, "utterances_per_voice": 4}


def counted(work):
    device.counts.clear()
    work()
    return {name: device.counts[name] for name in ("reads", "uploads", "downloads", "waits")}


def every_op(scores, graph, lengths, arc_scores):
    for extra in None, arc_scores:
        given = scores, graph, lengths, extra
        results = ht.log_likelihood(*given), ht.posteriors(*given), ht.entropy(*given), ht.viterbi(*given).score
        sum(result.sum() for result in results).backward()
    ht.sample_paths(scores, graph, lengths)
    for gamma in 0, 1.0:
        ht.dtw(scores, 2 * scores, lengths, lengths, gamma=gamma).cost.sum().backward()
    return results


def op_inputs(place):
    generator = torch.Generator().manual_seed(0)
    scores, arc_scores = (torch.randn(2, *size, generator=generator).to(place) for size in ((5, 3), (4, 9)))
    graph = ht.Graph.batch([left_to_right(3, generator), dense(3, generator)])
    graph = graph.with_weights(graph.log_weight.float(), graph.log_init.float(), graph.log_final.float()).to(place)
    graph.log_weight.requires_grad_()
    return scores.requires_grad_(), graph, torch.tensor([5, 4]).to(place), arc_scores


def refusal(work):
    try:
        work()
    except ht.InputError as error:
        return str(error)


def refusals(place):
    scores, graph, lengths, _ = op_inputs(place)
    loss, counts = ht.HMMLoss(), torch.tensor([2, 1]).to(place)
    targets = [[1, 0], [2, 0]], [[1, 3], [2, 0]], [1, 2, 1, 2], [[1.5, 1], [1, 1]]
    works = [
        lambda own=own: loss(scores.transpose(0, 1), torch.tensor(own).to(place), lengths, counts) for own in targets
    ]
    works += [lambda: ht.log_likelihood(scores, graph, lengths + 1), lambda: ht.viterbi(scores[..., :2], graph)]
    return list(map(refusal, [*works, lambda: ht.dtw(scores, scores, lengths + 1)]))


class Waits(L.Callback):
    """In each batch but the first and the last of an epoch, its move to the device included."""

    def __init__(self):
        self.found = []

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.found += [device.counts["waits"]] * (0 < index < trainer.num_training_batches - 1)
        device.counts.clear()


def fit(task, data, *callbacks):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    place = {"accelerator": device.StandInAccelerator(), "strategy": device.StandInStrategy()}
    L.Trainer(max_epochs=2, limit_val_batches=0, callbacks=list(callbacks), **quiet, **place).fit(task, data)


def em_waits(corpus):
    recognizer, data, waits = ht.Recognizer.untrained(corpus), ht.SpeechDataModule(corpus, 4), [Waits(), Waits()]
    fit(ht.BaumWelch(recognizer), data, waits[0])
    realign(recognizer, data)
    fit(ht.BaumWelch(recognizer), data, waits[1])
    return [own.found for own in waits]


def printed(arguments):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        return main(arguments), text.getvalue()


def measure(folder):
    corpus, inputs = ht.load_corpus("synthetic", **FEW), op_inputs(ON)
    every_op(*inputs)
    found = {"ops": counted(lambda: every_op(*inputs)), "refusals": [refusals("cpu"), refusals(ON)]}
    found["control"] = counted(lambda: torch.ones(2).to(ON).nonzero().sum().item())
    found["em"] = em_waits(corpus)

    expected, recognizer = every_op(*op_inputs("cpu")), ht.Recognizer.untrained(corpus)
    recognizer.save(folder)
    checks.WITHOUT_FLOAT64.add(device.NAME)
    device.refused_dtypes.add(torch.float64)
    pairs = zip(every_op(*op_inputs(ON)), expected, strict=True)
    found["float32 gap"] = max(float((ours.detach().cpu() - theirs.detach()).abs().max()) for ours, theirs in pairs)
    found["float32 em"] = em_waits(corpus)
    found["float32 refusals"] = [
        refusal(lambda: ht.HMM(2).fit(torch.randn(20, 2).to(ON))),
        refusal(lambda: fit(ht.BaumWelch(recognizer).double(), ht.SpeechDataModule(corpus))),
        *(
            printed([*own, *device.OVERRIDES])[1]
            for own in (["train", "model=adapted"], ["verifier", f"model_dir={folder}"])
        ),
    ]
    gpu.SIZES, device_check.DTW_FRAMES = [(2, 9, 2)], 4
    found["table"] = printed(["gpu", "--device", device.NAME])
    return found


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))
