"""A Confluent-style schema registry."""

import json
from typing import Any
from urllib.parse import quote, urlsplit

from qsostream.errors import QsostreamError, Unavailable, without_secrets
from qsostream.formats.avro_framing import AvroError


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
        except requests.RequestException as error:
            raise Unavailable(f"cannot reach {name} ({type(error).__name__})") from None
        if not reply.ok and body:
            raise QsostreamError(f"{name} answered {reply.status_code}: {reply.text[:200]}")
        try:
            return reply.json() if reply.ok else {}
        except ValueError:
            raise Unavailable(f"{name} did not answer in JSON") from None

    def schema(self, number: int) -> Any | None:
        """None if the id is unknown. Raises AvroError if it names anything but a self-contained Avro schema."""
        answer = self._call(f"/schemas/ids/{number}") if number < 1 << 31 else {}
        if (kind := answer.get("schemaType") or "AVRO") != "AVRO":
            raise AvroError(f"schema id {number} is {kind} in the registry, not Avro")
        if answer.get("references"):
            raise AvroError(f"schema id {number} has references to other schemas, which are not followed")
        try:
            return json.loads(answer["schema"]) if answer.get("schema") else None
        except (ValueError, TypeError):
            raise AvroError(f"schema id {number} is not Avro in the registry") from None

    def register(self, subject: str, schema: Any) -> int:
        return int(self._call(f"/subjects/{quote(subject, safe='')}/versions", {"schema": json.dumps(schema)})["id"])
