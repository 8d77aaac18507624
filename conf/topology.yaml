# Search each unit's HMM topology, and score the winner beside left-to-right models.
# Every group and setting of `hmmtorch train` applies to both, such as data, features and model.
#
# examples:
#   hmmtorch topology out=runs/topology                               (synthetic digits; needs no data)
#   hmmtorch topology data=an4 controls=true out=runs/an4_topology
#   hmmtorch topology data=an4 search.fitness=words search.size_penalty=1 search.minutes=30 out=runs/small
#   hmmtorch topology data=an4 features=plp model.topologies=runs/an4_topology/topologies.txt    (no search)
defaults:
  - train
  - _self_
  - override augment: none

objective: validation_per
monitor: false
controls: false  # also train and score four simpler ways to the same end

model:
  components: 8  # for the baseline too; the search spends parameters on states instead
  states_by_class:  # the baseline has `model.states` in every phone
    vowel: ${model.states}
    consonant: ${model.states}
    initial: ${model.states}
    final: ${model.states}

search:
  minutes: 12.0  # of wall time, for both stages; training whole models before and after is extra
  generators: [presets, grow, shrink, paths]  # or a function of yours, as module.name
  objectives: [likelihood, bic, posterior]  # likewise
  sizes: [0.67, 1.0, 1.33, 1.67, 2.0, 2.67, 3.33]  # state counts to try, as multiples of each unit's default
  min_segments: 12  # a unit heard fewer times keeps its default
  max_segments: 1000  # of each unit, to train a candidate on

  fitness: auto  # phones, words, or auto: phones where those are the units
  folds: 4  # of the training speakers: one judges candidates, and the others judge genomes
  fitness_frames: 200000  # at most this much speech is recognised for each genome
  cache_megabytes: 1500  # and no more than has room for its scores here
  population: 16
  generations: 10
  caution: 0.5  # a unit leaves the best first genome only for a gain of this many times the root of its errors
  size_penalty: 0.0  # points of error rate that as many parameters as the baseline's are worth
