"""ARPAbet pronunciations of the digits and of the words of Speech Commands."""

from collections.abc import Iterable

from hmmtorch.text.lexicon import Lexicon

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")

PRONUNCIATIONS = {
    "zero": ["Z IH R OW", "Z IY R OW"],
    "one": ["W AH N"],
    "two": ["T UW"],
    "three": ["TH R IY"],
    "four": ["F AO R"],
    "five": ["F AY V"],
    "six": ["S IH K S"],
    "seven": ["S EH V AH N"],
    "eight": ["EY T"],
    "nine": ["N AY N"],
    "yes": ["Y EH S"],
    "no": ["N OW"],
    "up": ["AH P"],
    "down": ["D AW N"],
    "left": ["L EH F T"],
    "right": ["R AY T"],
    "on": ["AA N"],
    "off": ["AO F"],
    "stop": ["S T AA P"],
    "go": ["G OW"],
    "backward": ["B AE K W ER D"],
    "forward": ["F AO R W ER D"],
    "follow": ["F AA L OW"],
    "learn": ["L ER N"],
    "visual": ["V IH ZH UW AH L"],
    "bed": ["B EH D"],
    "bird": ["B ER D"],
    "cat": ["K AE T"],
    "dog": ["D AO G"],
    "happy": ["HH AE P IY"],
    "house": ["HH AW S"],
    "marvin": ["M AA R V IH N"],
    "sheila": ["SH IY L AH"],
    "tree": ["T R IY"],
    "wow": ["W AW"],
}


def english_lexicon(words: Iterable[str]) -> Lexicon:
    return Lexicon({word: PRONUNCIATIONS[word] for word in words})
