# One template for each word, the average of its recordings.
defaults: [default, _self_]
units: words
