# A few recordings are too few to spare any. Without a test set of their own, they are cross-validated.
data:
  test_share: 0.0
  validation_share: 0.0
