"""Public hashes that users and the center both compute."""
