"""Topology search."""
