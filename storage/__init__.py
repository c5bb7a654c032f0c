"""Readers of event files, and the output folder. Nothing here is public API."""
