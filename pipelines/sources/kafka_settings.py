"""The file of `--kafka-config`. Each worker reads it for itself, so that passwords stay out of the job graph."""

from ldpstream.storage.files import Files, read_text

_OF_THE_REGISTRY = ("schema.registry.", "basic.auth.")


def broker_settings(files: Files, path: str | None) -> dict[str, str]:
    """Return the settings that are librdkafka's."""
    return {key: value for key, value in _read(files, path).items() if not key.startswith(_OF_THE_REGISTRY)}


def registry_login(files: Files, path: str | None) -> tuple[str, str] | None:
    """Return the user and the password for the schema registry, if there are any."""
    settings = _read(files, path)
    login = settings.get("schema.registry.basic.auth.user.info") or settings.get("basic.auth.user.info", "")
    user, _, password = login.partition(":")
    return (user, password) if login else None


def _read(files: Files, path: str | None) -> dict[str, str]:
    text = read_text(files, path, "Kafka settings file") if path else ""
    lines = (line.strip() for line in text.splitlines())
    pairs = (line.partition("=") for line in lines if line and not line.startswith(("#", "!")))
    return {key.strip(): value.strip() for key, _, value in pairs}
