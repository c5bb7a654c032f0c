from .client.client import Client
from .tokens import device_token

__all__ = ["Client", "device_token"]
