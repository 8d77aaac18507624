# @package _global_
# Move the means of the model that `init` names towards a few new recordings (MAP).
schedule:
  map_passes: 3
