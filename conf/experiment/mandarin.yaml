# @package _global_
# Mandarin sentences: the large-vocabulary recipe on initials and tonal finals, with pitch.
# Give an ARPA model as decode.grammar, such as `hmmtorch lm` counts from running text.
defaults:
  - large_vocabulary

data:
  language: cmn
  tones: true
features:
  pitch: true
