# @package _global_
# The front-end study's monophones on Mandarin sentences: 3 states for an initial, 5 for a toneless final, 5 Gaussians.
# They are recognised in a free loop, so the errors are of initials and finals.
defaults:
  - study
  - override /data: folder
  - override /model: monophone

data:
  root: ${corpora}/mandarin_sentences
  language: cmn
  right_context: false
model:
  states_by_class: {initial: 3, final: 5}
emissions:
  components: 5
schedule:  # sentences are long, so EM keeps to a band about the alignment
  start_hours: 0.3
  realignments: 2
  batch_frames: 80000
decode:
  grammar: phone_loop
