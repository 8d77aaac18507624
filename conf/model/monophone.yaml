# One HMM per phone; for Mandarin, per initial and final. The other models start from this file.
units: phone  # or syllable (whole words, where the language has no syllable list), or word
states: 3  # of a consonant, and of any unit that is in none of the classes below
states_by_class:
  vowel: 5
  consonant: ${model.states}
  initial: 2
  final: 4
states_per_phone: 0.0  # a word gets at least this many states for each of its phones
components: 32  # what emissions.components is unless it is given: the most Gaussians in a state
topology: left_to_right  # or bakis, parallel_paths, ergodic
topologies: null  # a file from `hmmtorch topology`, which overrides the above unit by unit
straighten: false  # each of those becomes a plain chain as long as its average path, which suits triphones
start: flat  # or boundaries, from the corpus's labelled times
short_pause: true  # a one-state sp may follow any word, as well as sil
learn_pronunciations: true  # weigh a word's pronunciations by how often each is heard
learn_pauses: false  # learn how likely silence is after each word

context: none  # or word, or cross_word
word_position: false  # the trees may ask whether a phone begins or ends its word
tied_states: 300  # at most; null follows the amount of speech
min_tied_frames: 100.0
questions: null  # a file of HTK's QS commands; null clusters the phones

lda_dimension: null  # a number turns on LDA with MLLT
lda_radius: 4  # frames spliced on each side
fmllr: false  # train and decode with a transform per speaker
edges: false  # see edges.yaml
