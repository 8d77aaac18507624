"""The file formats of grammars and language models. `read` opens any of them."""
