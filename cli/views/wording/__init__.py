"""Phrases that several views share, so that the commands say one thing one way.

Start with `units.py`, which writes counts, lengths of time and errors.
"""
