# @package _global_
defaults: [/model/monophone]
