"""Posts events to a user's own server."""

import logging
import time
from urllib.parse import urlsplit

import requests

from qsostream.errors import QsostreamError

log = logging.getLogger(__name__)
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 30.0  # seconds
_TIMEOUT = 10


class Webhook:
    def __init__(self, url: str, retries: int) -> None:
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:
            host = None
        if not host or parts.scheme not in ("http", "https"):
            raise QsostreamError("the webhook is not an http(s) URL")
        self._name = f"the webhook at {host}" + (f":{port}" if port else "")  # its path is often a secret
        self._url, self._retries = url, retries
        self._session = requests.Session()

    def _attempt(self, body: str, event_id: str) -> tuple[str, float]:
        """What went wrong if it is worth trying again, and how long the server asked us to wait."""
        headers = {"Content-Type": "application/json", "Idempotency-Key": event_id}
        try:
            reply = self._session.post(
                self._url, body.encode(), headers=headers, timeout=_TIMEOUT, allow_redirects=False
            )
        except requests.RequestException as error:
            return f"could not be reached ({type(error).__name__})", 0
        if reply.status_code >= 500 or reply.status_code in (408, 425, 429):
            asked = reply.headers.get("Retry-After", "")
            return f"answered {reply.status_code}", float(asked) if asked.isdecimal() else 0
        if reply.status_code >= 300:
            raise QsostreamError(f"{self._name} answered {reply.status_code}; the event is not counted as read")
        return "", 0

    def post(self, body: str, event_id: str) -> None:
        for attempt in range(self._retries + 1):
            trouble, asked = self._attempt(body, event_id)
            if not trouble:
                return
            if attempt < self._retries:
                log.warning("%s %s; trying again", self._name, trouble)
                time.sleep(min(max(_FIRST_WAIT * 2 ** min(attempt, 20), asked), _LONGEST_WAIT))
        raise QsostreamError(f"{self._name} {trouble}, after {self._retries} retries; the event is not counted as read")
