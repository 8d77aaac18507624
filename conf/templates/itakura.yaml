# Itakura's steps inside his parallelogram.
defaults: [default, _self_]
step: itakura
window_type: itakura
