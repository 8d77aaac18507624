"""Compiling topologies, text and grammars to graphs."""
