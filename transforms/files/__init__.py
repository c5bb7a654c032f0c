"""File systems for `storage`: Beam's own (`beam_files.py`), and buckets with the conditional writes that those lack."""
