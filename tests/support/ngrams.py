"""Back-off models as tables of {n-gram: (log10 probability, log10 back-off)}, scored by the textbook formula."""

import itertools
import math
import random


def random_ngrams(seed, order, words, first="<s>", last="</s>"):
    """Backing off often scores better than the listed n-gram here, and a few longer n-grams are impossible."""
    draw = random.Random(seed)
    spread, lift = draw.choice([(3, 0), (1, 0.3), (0.3, 1)])

    def entry(n):
        values = [round(-spread * draw.random() - lift * (order - n), 3), round(spread * (0.2 - draw.random()), 3)]
        values = [-99 if n > 1 and draw.random() < 0.03 else value for value in values]
        return values[0], values[1] * (n < order)

    table = {(word,): entry(1) for word in [first, last, *words, "<unk>"]}
    for n in range(2, order + 1):
        for prefix, word in itertools.product([gram for gram in table if len(gram) == n - 1], [last, *words]):
            if prefix[-1] != last and draw.random() < 0.5:
                table[*prefix, word] = entry(n)
    return table


def arpa_text(table):
    orders = [[gram for gram in table if len(gram) == n + 1] for n in range(max(map(len, table)))]
    text = "\\data\\\n" + "".join(f"ngram {n + 1}={len(grams)}\n" for n, grams in enumerate(orders))
    for n, grams in enumerate(orders):
        text += f"\\{n + 1}-grams:\n" + "".join(f"{table[g][0]} {' '.join(g)} {table[g][1]}\n" for g in grams)
    return text + "\\end\\\n"


def log_probability(table, words):
    """The natural log probability of a sentence that includes its marks."""

    def backed_off(gram):
        value = table[gram][0] if gram in table else table.get(gram[:-1], (0, 0))[1]
        return (-math.inf if value <= -99 else value) + (0 if gram in table else backed_off(gram[1:]))

    return math.log(10) * sum(backed_off(tuple(words[: end + 1])) for end in range(1, len(words)))
