# Enrol a template recogniser from a few recordings of each word, and score it.
#
# A folder with one subfolder of recordings for each word is enough. All of them are enrolled, and cross-validation
# gives the error rate. Where the folder has train/ and test/, train/ is enrolled and test/ is scored.
#
# examples:
#   hmmtorch dtw out=runs/demo                                    (synthetic digits; needs no data)
#   hmmtorch dtw data=folder data.root=words out=runs/mine
#   hmmtorch dtw init=runs/mine/model data=folder data.root=more_words out=runs/more      (adds to a model)
#   hmmtorch dtw data=fsdd data.root=fsdd templates.rejection_distance=0.93 out=runs/fsdd
#   hmmtorch dtw --multirun 'templates=glob(*)' data=fsdd data.root=fsdd out=runs/sweep
defaults:
  - data: synthetic
  - features: plp
  - templates: default
  - trainer: default
  - _self_
  - optional templates/corpus@_global_: ${data}

out: null
objective: validation_wer  # what a job of a sweep returns; without a validation set, use test_wer
init: null  # a template model to add the recordings to; it keeps its front-end and settings
words: []  # with templates=phones: further words, which need no recordings
test: true  # false leaves the test set unscored, for choosing among settings

features:
  normalization: none  # templates.mean_share takes its place
