"""The file of `--kafka-config`. Each worker reads it for itself, so that passwords stay out of the job graph."""

from ldpstream.storage.files import Files, read_text

OF_THE_REGISTRY = ("schema.registry.", "basic.auth.")
"""Settings that begin with these are for the schema registry. All others are librdkafka's."""


def read_settings(files: Files, path: str | None) -> dict[str, str]:
    """Return the settings in a file of `key=value` lines, or none if there is no file."""
    text = read_text(files, path, "Kafka settings file") if path else ""
    lines = (line.strip() for line in text.splitlines())
    pairs = (line.partition("=") for line in lines if line and not line.startswith(("#", "!")))
    return {key.strip(): value.strip() for key, _, value in pairs}
