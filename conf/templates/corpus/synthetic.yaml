# Isolated digits.
data:
  max_words: 1
  examples_per_word: 10
