"""`python -m hmmtorch`, which launchers such as torchrun need."""

from importlib import import_module

if __name__ == "__main__":
    import_module("hmmtorch.recipes.cli").run()
