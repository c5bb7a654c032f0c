"""Alerts: `watch.py` raises and ends them as epochs close, `log.py` keeps them, and `webhooks.py` posts them."""
