# @package _global_
# For `hmmtorch verifier`: train every source of evidence that suits the vocabulary, and compare them in the report.
sources: [all]
