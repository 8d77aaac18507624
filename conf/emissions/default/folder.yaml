# @package _global_
defaults: [/emissions/diagonal]
