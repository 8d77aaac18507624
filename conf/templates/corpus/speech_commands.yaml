# Time grows with every template, and beyond this many an HMM does better.
data:
  examples_per_word: 50
