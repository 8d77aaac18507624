# Sakoe and Chiba's symmetric steps with slope constraint 1.
defaults: [default, _self_]
step: symmetricP1
