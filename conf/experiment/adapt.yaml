# @package _global_
# Move the means of the model that `init` names towards a few new recordings (MAP).
init: ???
schedule:
  map_passes: 3
