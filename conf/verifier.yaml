# Teach a recogniser to reject what it is unsure of, and score that on the test set.
# Give the corpus that the model was trained on. oov_root holds train/ and test/, each with a folder per kind of sound.
#
# examples:
#   hmmtorch verifier model_dir=runs/demo/model out=runs/verified          (synthetic digits, with their own other sounds)
#   hmmtorch verifier model_dir=runs/mine/model data=folder data.root=recordings oov_root=other_sounds out=runs/verified
#   hmmtorch verifier model_dir=runs/demo/model threshold.false_rejection_cost=1 threshold.false_acceptance_cost=9
#   hmmtorch verifier model_dir=runs/demo/model sources=[trace_full,ratio_top] +evidence.trace_full.hidden=12
#   hmmtorch verifier model_dir=runs/demo/model experiment=all_sources     (compares every source of evidence)
defaults:
  - data: synthetic
  - trainer: default
  - _self_
  - experiment: null

model_dir: null
allow_import: []  # the modules from which that model's own network may be imported
oov_root: null  # without it, sounds made from the corpus stand in
out: null
objective: eer  # the metric that a job of a sweep returns; sweep with test=false
seed: 0
test: true  # false scores the validation set instead, for choosing among settings

# The sources of evidence, which docs/verification.md lists, or [all] that suit the vocabulary. null is
# [convolution,trace_full,online_frame,garbage_gmm,pauses,nbest], or with an n-gram model of over 1,000 words
# [search_posterior,lattice,frequency,unit_network].
sources: null
evidence: {}  # changes a source or adds one: +evidence.wide.kind=trace +evidence.wide.hidden=64
keywords: []  # if any are given, an utterance's confidence rests on these words alone

folds: 2  # with test=false, each fold of the validation speakers is scored under a calibration on the others
retrain: true  # a recogniser that has heard the validation set is trained again without it; false for another corpus
max_hours: 2.0  # a larger training set is thinned to this

threshold:
  rejection_rate: 0.05  # of the in-vocabulary validation speech
  false_rejection_cost: null  # the two costs take the place of the rate
  false_acceptance_cost: null

fusion:
  kind: linear  # or mlp, cascade
  hidden: 3  # of the MLP
  greedy: true  # false fuses every source
  max_sources: 6
  oov_share: 0.15  # probabilities are calibrated for this share of out-of-vocabulary input

fine_tuning:
  criterion: cross_entropy  # or mve
  # What stays fixed in training on the verdict: fusion; sources, or any by name; all of the recogniser, or its
  # front_end, transitions, emissions, means, variances or weights; [] for nothing. null is [all], which keeps the
  # recogniser's words as they are; [front_end] trains end to end. With an n-gram model of over 1,000 words, null
  # skips this training.
  frozen: null
  batch_words: 48  # over all processes
  perturbation: 1.8  # of the timing and the spectrum; 0 is none. On the verdict, connected speech gets 0.4 of it
  weight_decay: 0.1

  # First the sources are trained, each on its own loss.
  steps: 4000
  max_epochs: 120  # fewer steps on a small corpus
  align_every: 8  # sources that read the recogniser's scores cost more, and join one step in this many
  learning_rate: 0.008  # AdamW's peak rate

  # Then the whole is trained on the verdict.
  verdict_share: 0.1  # its steps, as a share of those above
  verdict_learning_rate: 0.002  # for the sources and the fusion
  recognizer_learning_rate: 0.02  # for Gaussians (means in standard deviations) and transitions; networks get far less
  front_end_learning_rate: 0.002
  source_weight: 0.2  # of the sources' own losses
  mmi_weight: 0.05  # of the recogniser's own loss; ten times this in connected speech

augment:  # copies of each recording to train on; none with an n-gram model of over 1,000 words
  speeds: [0.9, 1.1]
  noise_copies: 1
  noise_snr: [5.0, 25.0]  # dB
  gain_copies: 0
  gain: [-12.0, 6.0]
