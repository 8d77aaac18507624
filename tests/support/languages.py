"""The sentences of a word network, by walking every path."""

import math
from collections import defaultdict


def sentences(network, max_words=4):
    """{sentence: best log weight}. It would never end on a cycle of null nodes that gains weight."""
    arcs = defaultdict(list)
    for src, dst, weight in zip(network.src.tolist(), network.dst.tolist(), network.log_weight.tolist(), strict=True):
        arcs[src].append((dst, weight))
    best, stack = {}, [(network.start, (), 0.0)]
    while stack:
        node, words, score = stack.pop()
        if len(words) > max_words or best.get((node, words), -math.inf) >= score:
            continue
        best[node, words] = score
        for dst, weight in arcs[node]:
            word = network.words[dst]
            stack.append((dst, words if word is None else (*words, word), score + weight))
    return {" ".join(words): score for (node, words), score in best.items() if node == network.end}


def assert_well_formed(network):
    assert network.words[network.start] is None and network.words[network.end] is None
    arcs = zip(network.src.tolist(), network.dst.tolist(), strict=True)
    null_arcs = {(a, b) for a, b in arcs if network.words[a] is None and network.words[b] is None}
    while null_arcs:
        entered = {b for _, b in null_arcs}
        rest = {(a, b) for a, b in null_arcs if a in entered}
        assert rest != null_arcs, "a cycle of null nodes"
        null_arcs = rest
