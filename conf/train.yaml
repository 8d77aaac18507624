# Train a recogniser, choose its search settings on held-out speakers, and score it on the test set.
#
# examples:
#   hmmtorch train out=runs/demo                                  (synthetic digits; needs no data)
#   hmmtorch train data=folder data.root=recordings data.language=en-us out=runs/mine
#   hmmtorch train data=an4 model=triphone emissions.components=8 criterion=mmi out=runs/an4
#   hmmtorch train experiment=align data.root=recordings data.lexicon=words.dict out=runs/aligned
#   hmmtorch train experiment=adapt init=runs/an4/model data=folder data.root=me out=runs/me
#   hmmtorch train --multirun features=mfcc,plp,lpcc out=runs/front_ends
defaults:
  - data: synthetic
  - features: default/${data}
  - augment: default/${data}
  - model: default/${data}
  - emissions: default/${data}
  - criterion: none
  - criterion@network: network
  - module: null
  - trainer: default
  - _self_
  - experiment: null

out: null
objective: validation_wer  # the metric that a job of a sweep returns
corpora: .  # for the experiments that name a corpus: the folder that holds an4/, commands/, fsdd/ and mandarin_sentences/
seed: 0
init: null  # a trained model to refine by a criterion or by MAP, or to give other emissions
allow_import: []  # the modules from which that model's own network may be imported
refit: true  # once settings are chosen, train again with the held-out speakers too, if they came from the training set
monitor: true  # recognise some held-out speech after every pass
test: true  # false leaves the test set unscored, for choosing among settings
align: null  # textgrid, elan, ctm, mlf or json: then align your whole corpus, into alignments/ in the run

schedule:
  first_passes: 8  # with one Gaussian a state
  passes_per_split: 3
  final_passes: 4
  growth: 2.0  # each split multiplies the Gaussians by this
  bootstrap_components: 4  # Gaussians a state in stages that only lead to another
  start_hours: null  # the first passes take only the shortest utterances, up to this much speech
  bootstrap_hours: null  # stages that only lead to another take an even sample of this much
  realignments: 0  # in each stage; its passes keep to a band about the alignment. 0 sums over all paths, always
  batch_frames: 20000  # padded frames in a batch, over all processes
  acoustic_scale: 1.0  # below 1, it flattens the posteriors by which Gaussians are grown
  keep_boundaries: false  # as they grow, keep to any times of phones that the transcripts give; needs realignments: 0
  map_passes: 0
  map_prior_frames: 10.0  # in MAP adaptation, each old mean counts as this many frames

lang:  # the units of a network that `module=` chooses
  topology: chain  # or, with start: flat, ctc or any of model.topology's
  start: gaussians  # trains those first, for trees of left biphones and an alignment; flat has plain phones and neither
  tied_states: null  # at most; null follows the amount of speech
  min_tied_frames: 100.0

decode:
  grammar: auto  # the corpus's own, or that of init; or loop, isolated, bigram, keywords, phone_loop, syllable_loop, or a file
  keywords: []
  language_weight: null  # null chooses it on held-out speakers
  word_penalty: null
  beam: null  # null is 300 for Gaussians, and three times that for a grammar of 50 words or fewer
  speakers: true  # a model that adapts to a speaker may use all of that speaker's test speech
  boundary_scale: null  # alignments take each boundary's posterior mean at this acoustic scale; null, the best path's
