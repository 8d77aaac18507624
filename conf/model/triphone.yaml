# Phones in context, across word boundaries too, with states tied by decision trees.
defaults: [monophone, _self_]
context: cross_word
