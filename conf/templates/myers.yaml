# Myers's type II steps, weighted by the sum of the advances.
defaults: [default, _self_]
step: typeIId
