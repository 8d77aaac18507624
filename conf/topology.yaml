# Search each unit's HMM topology, and score the winner beside left-to-right models.
# Every group and setting of `hmmtorch train` applies to both, such as data, features and model.
#
# examples:
#   hmmtorch topology out=runs/topology                               (synthetic digits; needs no data)
#   hmmtorch topology data=an4 search.equal_size=true controls=true out=runs/an4_topology
#   hmmtorch topology data=an4 search.fitness=words search.size_penalty=1 search.generations=20 out=runs/small
#   hmmtorch topology data=an4 features=plp model.topologies=runs/an4_topology/topologies.txt    (no search)
defaults:
  - train
  - _self_

objective: validation_per
monitor: false
controls: false  # also train and score four simpler ways to the same end

small_baseline:  # without search.equal_size, these take the place of train's defaults, and nothing is augmented
  components: 8  # the search spends parameters on states instead
  states_by_class:
    vowel: ${model.states}
    consonant: ${model.states}
    initial: ${model.states}
    final: ${model.states}

search:
  minutes: null  # stops both stages early, so the result then depends on the machine. The settings below bound the work
  equal_size: false  # the baseline is train's own default, and the winner has at most 1.05 times its parameters
  gaussians: [0.6, 1.0, 1.6]  # then each topology is tried with these multiples of its unit's share of the Gaussians
  generators: [presets, grow, shrink, paths]  # or a function of yours, as module.name
  objectives: [likelihood, bic, posterior]  # likewise
  sizes: [0.67, 1.0, 1.33, 1.67, 2.0, 2.67, 3.33]  # state counts to try, as multiples of each unit's default
  too_short: 0.05  # at most this share of a unit's segments may be shorter than a candidate's shortest path
  min_segments: 12  # a unit heard fewer times keeps its default
  max_segments: 1000  # of each unit, to train a candidate on

  fitness: auto  # phones, words, or auto: phones where those are the units
  folds: 4  # of the training speakers: one judges candidates, and the others judge genomes
  fitness_frames: 200000  # at most this much speech is recognised in a generation, and each hears other speech
  cache_megabytes: 1500  # for the scores of speech that several generations hear
  population: 16
  generations: 10
  caution: 0.5  # how noisy a unit's errors are taken to be, in roots of twice their number
  size_penalty: 0.0  # points of error rate that as many parameters as the baseline's are worth
