"""File formats, and what may be wrapped around them."""
