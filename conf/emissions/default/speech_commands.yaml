# @package _global_
defaults: [/emissions/diagonal, _self_]
emissions: {variance_floor: 0.3}
