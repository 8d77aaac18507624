"""Lexicons, spelling, letter-to-sound, prose and languages."""
