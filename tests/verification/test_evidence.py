import math

import pytest
import torch
from torch.testing import assert_close

from hmmtorch.errors import InputError
from hmmtorch.graphs.weighted import transcript_graphs
from hmmtorch.ops.inference import log_likelihood
from hmmtorch.search.forced_alignment import align
from hmmtorch.verification.evidence import WORD_SOURCES, build_source
from hmmtorch.verification.measures import error_curve, roc_area
from hmmtorch.verification.ratios import Pooling
from hmmtorch.verification.words import Words

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def words(engine, verifier, clips):
    return Words.of(verifier.scope, engine.model, clips[:6])


@pytest.mark.parametrize(
    ("pooling", "expected"),
    [
        (Pooling("max"), 4),
        (Pooling("mean"), 7 / 4),
        (Pooling("top", top=2), 3),
        (Pooling("top", top=9), 7 / 4),
        (Pooling("top", top=2, drop_nearest=True), 1.5),
        (Pooling("power", eta=2), math.log((1 + math.exp(2) + math.exp(4) + math.exp(8)) / 4) / 2),
        (Pooling("power", eta=0.001), 7 / 4 + 0.001 * 35 / 32),
    ],
)
def test_pooling_passes_over_absent_rivals(pooling, expected):
    pooled = pooling(torch.tensor([[1, -math.inf, 4, 0, 2], [-math.inf] * 5]))
    assert pooled[0].item() == pytest.approx(expected, abs=1e-5)
    assert pooled[1].isnan()


def test_the_likelihood_ratio_is_the_gap_to_the_best_other_word(engine, verifier, clips, words):
    vocabulary, model, clip = list(engine.lexicon), engine.model, clips[0]
    graph = transcript_graphs([[word] for word in vocabulary], engine.lexicon, model.units, own_columns=False)
    scores = model.score(clip.features[None]).expand(len(vocabulary), -1, -1)
    totals = dict(zip(vocabulary, log_likelihood(scores, graph(model.transitions())).tolist(), strict=True))
    gap = totals.pop(clip.claim) - max(totals.values())
    frames = round((clip.word.end - clip.word.start) / model.frame_shift)
    assert verifier.sources["ratio_max"](words)[0].item() == pytest.approx(gap / frames, rel=1e-3)


def test_the_posterior_is_among_the_words_that_the_search_found_in_the_same_place(engine, verifier, clips):
    clip = max(clips, key=lambda clip: len(clip.competitors))
    names, model = [clip.claim, *clip.competitors], engine.model
    assert len(set(names)) == len(names) > 1
    graph = transcript_graphs([[word] for word in names], engine.lexicon, model.units, own_columns=False)
    scores = model.score(clip.features[None]).expand(len(names), -1, -1)
    totals = 0.002 * log_likelihood(scores, graph(model.transitions()))
    source = build_source("a", {"kind": "word_posterior", "scale": 0.002}, verifier.scope)
    values = source(Words.of(verifier.scope, model, [clip, clip._replace(competitors=())]))
    assert values[:, 1].tolist() == pytest.approx([totals.softmax(0)[0].item(), 1], abs=1e-4)


def test_units_lie_where_the_aligner_puts_them_and_count_equally(engine, clips, words):
    [scores] = engine.scores([clips[0].features])
    phones = align(engine.model.lang(engine.lexicon), scores, [clips[0].claim], 0.01, 1000).phones
    bounds = [(round(100 * phone.start), round(100 * phone.end)) for phone in phones]
    assert words.path.names[: len(phones)] == [phone.text for phone in phones]
    frame_numbers = torch.arange(words.valid.shape[1]).float().expand_as(words.valid)
    middles = [(start + stop - 1) / 2 for start, stop in bounds]
    assert words.average(frame_numbers)[0].item() == pytest.approx(sum(middles) / len(middles))
    assert words.average(frame_numbers, in_steps=False)[0].item() == pytest.approx(
        (bounds[0][0] + bounds[-1][1] - 1) / 2
    )

    lengths = torch.tensor([stop - start for start, stop in bounds]).float()
    spread = build_source("a", {"kind": "duration_spread"}, None)(words)[0, 0]
    assert_close(spread, -lengths.std(correction=0) / lengths.mean())


def test_frame_garbage_is_the_mean_likelihood_of_the_best_states(verifier, words):
    spoken = words.path.frame_units[0] >= 0
    best = words.scores[0, spoken].double().sort(1).values[:, -16:]
    expected = (words.path_scores[0, spoken] - best.exp().mean(1).log()).mean()
    assert verifier.sources["online_frame_flat"](words)[0].item() == pytest.approx(expected.item(), abs=1e-4)


def test_a_hard_trace_holds_each_states_share_and_mean(verifier, words):
    source = build_source("a", {"kind": "trace", "content": "reduced", "scale": None}, verifier.scope)
    label, length = int(words.labels[0]), int(words.lengths[0])
    trace = source.trace(words)[0].split(words.classes.column_counts())[label]
    for pdf, row in zip(words.classes.model(words.claims[0]).pdfs, trace, strict=True):
        frames = words.features[0, :length][words.path.pdfs[0, :length] == pdf, :13]
        assert_close(row, torch.cat([torch.tensor([len(frames) / length]), frames.sum(0) / (len(frames) + 0.5)]))


def test_a_cohort_aligns_a_fifth_of_the_units(verifier, words, monkeypatch):
    aligned = []

    def counted(scores, graph, lengths):
        aligned.append(int(lengths.sum()))
        return log_likelihood(scores, graph, lengths)

    monkeypatch.setattr("hmmtorch.verification.words.log_likelihood", counted)
    claimed = int(words.units.lengths.sum())
    verifier.sources["cohort_top"](words)
    few = sum(aligned) - claimed
    verifier.sources["online_top"](words)
    assert 0 < few <= (sum(aligned) - few - 2 * claimed) / 5


def test_a_cohort_holds_units_that_sound_alike(verifier):
    units = verifier.scope.units
    cohort = [units.names[number] for number in verifier.sources["cohort_top"].rivals[units.numbers["f"]]]
    assert "θ" in cohort
    assert "aɪ" not in cohort


def test_a_word_gets_the_same_evidence_alone_as_in_a_batch(verifier, clips):
    shortest = min(clips[:6], key=lambda clip: len(clip.features))
    together = verifier.examine([clips[:6], [shortest]]).values
    for name, alone in verifier.examine([[shortest]]).values.items():
        assert alone.isfinite().all(), name
        assert_close(together[name][-1:], alone, atol=1e-3, rtol=1e-3, msg=name)


def test_sources_that_need_no_gradient_prefer_the_word_that_was_said(engine, verifier, clips):
    vocabulary = list(engine.lexicon)
    honest = [clip for clip in clips if vocabulary[clip.truth % len(vocabulary)] == clip.claim][:40]
    false = [clip._replace(claim=vocabulary[(clip.truth + 1 + n % 9) % 10]) for n, clip in enumerate(honest)]
    names = [
        name for name in WORD_SOURCES if name.startswith(("ratio", "anti", "garbage", "online", "cohort", "duration_r"))
    ]
    values = verifier.examine([honest, false], names).values
    right = (torch.arange(80) < 40).numpy()
    for name in names:
        assert roc_area(error_curve(values[name][:, 0].nan_to_num(-1e9).numpy(), right)) > 0.85, name


def test_garbage_models_differ_in_their_arcs(verifier):
    backward, loop = (verifier.sources[f"garbage_{shape}"].log_transitions.exp() for shape in ("backward", "gmm"))
    assert backward[0, 2] == 0 < backward[2, 0]
    assert_close(loop, loop.T)


def test_a_clip_reaches_its_neighbours_and_no_further(heard):
    clips = max(heard, key=len)
    assert len(clips) > 2
    for before, clip, after in zip(clips, clips[1:], clips[2:], strict=False):
        assert (clip.start, clip.start + len(clip.features)) == (
            round(100 * before.word.end),
            round(100 * after.word.start),
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "oracle"}, "evidence.mine.kind=oracle: is not known"),
        ({"kind": "trace", "depth": 2}, "takes content, hidden"),
        ({"kind": "trace", "hidden": 10**9}, "evidence.mine.hidden=1000000000: is out of range"),
        ({"kind": "ratio", "pooling": "median"}, "evidence.mine.pooling=median: is not known"),
    ],
)
def test_a_faulty_setting_is_refused_by_name(verifier, settings, message):
    with pytest.raises(InputError, match=message):
        build_source("mine", settings, verifier.scope)
