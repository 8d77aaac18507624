# Takes 5 to 9 of the six speakers.
data:
  examples_per_word: 30
