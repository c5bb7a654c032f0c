"""Buckets, with the conditional writes that Beam's file systems lack."""
