"""The parts of a plan, as frozen public parameters. `user` and `center` act on them."""
