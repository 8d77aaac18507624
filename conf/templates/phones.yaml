# One template for each phone, from which any word of the lexicon is joined.
defaults: [default, _self_]
units: phones
