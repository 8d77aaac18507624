"""Corpora, transcripts and pronunciations."""
