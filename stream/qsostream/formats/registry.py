"""A Confluent-style schema registry."""

import json
from typing import Any
from urllib.parse import quote, urlsplit

from qsostream.errors import QsostreamError, Unavailable, without_secrets


class Registry:
    """The two calls of the Confluent Schema Registry API that are needed. Credentials go in the URL."""

    def __init__(self, url: str) -> None:
        if urlsplit(url).scheme not in ("http", "https"):
            raise QsostreamError(f"the schema registry '{without_secrets(url)}' is not an http(s) URL")
        self._url = url.rstrip("/")

    def _call(self, path: str, body: dict[str, str] | None = None) -> Any:
        import requests

        name = f"the schema registry at {without_secrets(self._url)}"
        kind = "application/vnd.schemaregistry.v1+json"
        try:
            method = "POST" if body else "GET"
            reply = requests.request(method, self._url + path, json=body, headers={"Content-Type": kind}, timeout=10)
            if reply.status_code >= 500 or reply.status_code in (408, 429):
                raise Unavailable(f"{name} answered {reply.status_code}")
            if reply.status_code in (401, 403):
                raise QsostreamError(f"{name} refused the credentials ({reply.status_code})")
            answer = reply.json()
        except requests.RequestException as error:
            raise Unavailable(f"cannot reach {name} ({type(error).__name__})") from None
        is_unknown_id = reply.status_code == 404 and not body
        if not (reply.ok or is_unknown_id):
            raise QsostreamError(f"{name} answered {reply.status_code}: {reply.text[:200]}")
        return answer

    def schema(self, number: int) -> Any | None:
        text = self._call(f"/schemas/ids/{number}").get("schema")
        return json.loads(text) if text else None

    def register(self, subject: str, schema: Any) -> int:
        return int(self._call(f"/subjects/{quote(subject, safe='')}/versions", {"schema": json.dumps(schema)})["id"])
