"""The pronunciations through which phone templates are joined into words."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.text.lexicon import Lexicon


@dataclass(frozen=True)
class Spelling:
    """The words' pronunciations, and the arguments with which `pronounce` gives further ones, if it can."""

    lexicon: Lexicon = field(default_factory=Lexicon)
    settings: dict[str, Any] = field(default_factory=dict)

    def with_word(self, label: str, dictionary: Lexicon | None = None) -> "Spelling":
        """This with a word or phrase more. `dictionary` is asked before the word's spelling is."""
        if label in self.lexicon:
            return self
        parts = [self._variants(word, dictionary or Lexicon()) for word in label.split()]
        variants = parts[0] if len(parts) == 1 else [[unit for part in parts for unit in part[0].units]]
        return replace(self, lexicon=self.lexicon.merged(Lexicon({label: variants})))

    def check_heard(self, label: str, recorded: Iterable[str]) -> None:
        """Refuse a word that cannot be joined from the phones of the `recorded` ones."""
        heard = {unit for word in recorded for unit in self.lexicon[word][0].units}
        missing = min(([unit for unit in way.units if unit not in heard] for way in self.lexicon[label]), key=len)
        if missing:
            raise InputError(f'"{label}": no recorded word has the phones {" ".join(missing)}. Give a recording of it.')

    def _variants(self, word: str, dictionary: Lexicon) -> tuple[Any, ...]:
        for lexicon in self.lexicon, dictionary:
            if entry := lexicon.find(word):
                return lexicon[entry]
        if self.settings:
            from hmmtorch.text.spelling import pronounce

            if variants := pronounce([word], **self.settings).get(word):
                return variants
        raise InputError(f'"{word}": has no pronunciation. Add it to data.lexicon, or use templates of whole words.')
