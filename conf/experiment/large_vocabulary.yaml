# @package _global_
# Hours of continuous speech: speaker-adapted cross-word triphones, sized by the amount of speech.
# Give a dictionary as data.lexicon, and an ARPA model as decode.grammar. docs/large-vocabulary.md explains the rest.
defaults:
  - override /features: mfcc
  - override /model: adapted

data:
  guess_pronunciations: false  # a whole dictionary lacks mostly names
features:
  normalization: speaker
model:
  word_position: true
  short_pause: false
  learn_pauses: true
  straighten: true
  tied_states: null
  components: 16
  lda_radius: 3
emissions:
  split_occupancy: 30.0
schedule:
  start_hours: 0.3
  bootstrap_hours: 1.0
  realignments: 2
  passes_per_split: 2
  final_passes: 2
  batch_frames: 80000
refit: false
monitor: false
