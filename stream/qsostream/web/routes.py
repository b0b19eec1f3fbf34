"""The page, the JSON API and the cone search. Every reply is bounded."""

import io
import threading
from typing import Any

import numpy as np
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Route

from qsostream.errors import QsostreamError
from qsostream.formats.json_values import as_json_line
from qsostream.model.flags import NEIGHBOUR_FLAG
from qsostream.results.explanation import Explanation
from qsostream.results.figures import BAND_COLOURS
from qsostream.results.object_figure import object_figure
from qsostream.results.overview import Selection, target_list
from qsostream.results.report import page_template, plotted_points
from qsostream.science.sky import separation
from qsostream.science.variability.changes import KINDS
from qsostream.web import cone_search
from qsostream.web.guard import Guard
from qsostream.web.parameters import SELECTION, BadParameter, Parameters
from qsostream.web.watch import FEED_LENGTH, Watch

MAX_ROWS, MAX_TARGETS = 1000, 100_000
_SORTS = ("qso_prob", "id", "z_phot", "coadd_r", "epochs", "last_mjd", "change_mjd", "ra", "dec")
_FILES = {"live.css": "text/css", "live.js": "text/javascript"}


class UnknownObject(LookupError):
    pass


def _json(content: dict[str, Any]) -> Response:
    return Response(as_json_line(content), media_type="application/json")


class Routes:
    def __init__(self, watch: Watch) -> None:
        self._watch = watch
        self._drawing = threading.Lock()  # matplotlib is not safe in threads

    def page(self, _: Request) -> Response:
        return HTMLResponse(page_template("live.html", "qsostream.web").render())

    def file(self, request: Request) -> Response:
        name = request.url.path.lstrip("/")
        return Response(page_template(name, "qsostream.web").render(), media_type=_FILES[name])

    def status(self, _: Request) -> Response:
        return _json(self._watch.health)

    def health(self, _: Request) -> Response:
        trouble = self._watch.health["trouble"]
        return Response(f"{trouble or 'ok'}\n", 503 if trouble else 200, media_type="text/plain")

    def events(self, request: Request) -> Response:
        limit = Parameters(request, ["limit"]).count("limit", 50, FEED_LENGTH)
        return _json({topic: events[::-1][:limit] for topic, events in self._watch.feeds.items()})

    def objects(self, request: Request) -> Response:
        given = Parameters(request, [*SELECTION, "sort", "order", "limit", "offset"])
        selection, column = given.selection(), given.choice("sort", _SORTS)
        descending = given.choice("order", ("descending", "ascending")) == "descending"
        limit, offset = given.count("limit", 100, MAX_ROWS), given.count("offset", 0, 10**9)
        table = self._watch.table
        rows = selection.rows(table)
        keys = table[column][rows]
        if column == "id":
            order = np.argsort(keys.astype(str))[:: -1 if descending else 1]
        else:
            order = np.argsort(keys.astype(float) * (-1 if descending else 1), kind="stable")
        shown = [{name: values[row] for name, values in table.items()} for row in rows[order[offset : offset + limit]]]
        return _json({"total": len(rows), "objects": shown})

    def targets(self, request: Request) -> Response:
        selection, table = Parameters(request, SELECTION).selection(), self._watch.table
        if len(rows := selection.rows(table)) > MAX_TARGETS:
            raise BadParameter(
                f"{len(rows):,} targets are more than {MAX_TARGETS:,}; filter them, or use 'qsostream targets'"
            )
        attachment = {"Content-Disposition": 'attachment; filename="targets.csv"'}
        return Response(target_list(table, rows), media_type="text/csv", headers=attachment)

    def _explained(self, request: Request) -> Explanation:
        deployment, name = self._watch.deployment, request.path_params["id"]
        if not (state := deployment.find(name)).ids:
            raise UnknownObject(f"no object has the id {name[:200]!r}")
        found = Explanation(state, deployment.model(), deployment.surveys())
        near = Selection(candidates=False, cone=(found.row["ra"], found.row["dec"], 1 / 3600))
        if self._watch.loaded.is_set() and set(self._watch.table["id"][near.rows(self._watch.table)]) - {name}:
            found.row["flags"] = f"{found.row['flags']} {NEIGHBOUR_FLAG}".strip()
        return found

    def row(self, request: Request) -> Response:
        return _json(self._explained(request).row)

    def explanation(self, request: Request) -> Response:
        found = self._explained(request)
        words = {"verdict": found.verdict() + found.simulated_note, "facts": found.facts(), "bands": found.band_rows()}
        marks = [{"mjd": change["mjd"], "kind": KINDS[change["kind"]]} for change in found.changes]
        return _json(
            words | {"curve": plotted_points(found.state.curves.points), "colours": BAND_COLOURS, "changes": marks}
        )

    def figure(self, request: Request) -> Response:
        found, image = self._explained(request), io.BytesIO()
        with self._drawing:
            object_figure(found, light_curve=False).savefig(image, format="png")
        return Response(image.getvalue(), media_type="image/png")

    def cone_search(self, request: Request) -> Response:
        try:
            if not (cone := Parameters(request).cone()):
                raise BadParameter("a cone needs RA, DEC and SR, all in degrees")
        except BadParameter as error:
            return Response(cone_search.failure(str(error)), 400, media_type="text/xml")
        table = self._watch.table
        rows = Selection(candidates=False, cone=cone).rows(table)
        nearest = rows[np.argsort(separation(table["ra"][rows], table["dec"][rows], *cone[:2]), kind="stable")]
        return Response(cone_search.found(table, nearest), media_type="text/xml")


def application(watch: Watch, token: str | None, on_loopback: bool) -> Starlette:
    routes = Routes(watch)
    paths = {
        "/": routes.page,
        **{f"/{name}": routes.file for name in _FILES},
        "/health": routes.health,
        "/api/status": routes.status,
        "/api/events": routes.events,
        "/api/objects": routes.objects,
        "/api/targets.csv": routes.targets,
        "/api/objects/{id:path}": routes.row,
        "/api/explanations/{id:path}": routes.explanation,
        "/api/figures/{id:path}": routes.figure,
        "/scs": routes.cone_search,
    }
    statuses = {BadParameter: 400, UnknownObject: 404, QsostreamError: 503}

    def refuse(_: Request, error: Exception) -> Response:
        return JSONResponse(
            {"error": str(error)}, next(code for kind, code in statuses.items() if isinstance(error, kind))
        )

    return Starlette(
        routes=[Route(path, handler) for path, handler in paths.items()],
        middleware=[Middleware(Guard, token=token, on_loopback=on_loopback)],
        exception_handlers=dict.fromkeys(statuses, refuse),
    )
