# @package _global_
# Scores from a pretrained encoder: Gaussians on its output align the data, and a linear layer is then trained on it.
defaults:
  - override /features: wav2vec2
  - override /emissions: linear

emissions:
  components: 1
schedule:
  first_passes: 6
  final_passes: 0
