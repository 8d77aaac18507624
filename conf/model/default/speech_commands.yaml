# @package _global_
defaults: [/model/syllable]
