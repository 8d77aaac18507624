# Phones in context, across word boundaries too, with states tied by decision trees.
defaults: [monophone, _self_]
context: cross_word
components: 16
states_by_class: {vowel: 3}
