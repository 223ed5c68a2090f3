"""STAC catalogues of cloud-optimised GeoTIFFs, and a web server for them on loopback."""

import json
import re
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pystac
import rasterio

from support.products import write_raster


@contextmanager
def served(folder, has_ranges=True):
    """Gives the folder's URL, and a list that collects (path, bytes sent) of each answer."""
    answers = []

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.do_GET(has_body=False)

        def do_GET(self, has_body=True):
            path = folder / unquote(self.path.partition("?")[0]).lstrip("/")
            if not path.is_file():
                self.send_error(404)
                return
            start, end = 0, (size := path.stat().st_size)
            if asked := has_ranges and re.fullmatch(
                r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""
            ):
                start, end = int(asked[1]), min(int(asked[2]) + 1, size)
            self.send_response(206 if asked else 200)
            self.send_header("Content-Length", end - start)
            self.end_headers()
            if has_body:
                answers.append((path, end - start))
                with path.open("rb") as file, suppress(ConnectionError):
                    file.seek(start)
                    self.wfile.write(file.read(end - start))

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", answers
        finally:
            server.shutdown()


@contextmanager
def api(page_at, is_chunked):
    """The URL of a server that makes each page from its query. It knows no HEAD and no ranges."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            body = json.dumps(page_at(self.path.partition("?")[2])).encode()
            self.send_response_only(200)
            if is_chunked:
                self.send_header("Transfer-Encoding", "chunked")
                body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
            else:
                self.send_header("Content-Length", len(body))
            self.send_header("Connection", "close")
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(body)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def rtc_item(folder, name, values, **fields):
    """An item like the Planetary Computer's, of VV and VH at 10 m. `fields` go in each asset."""
    properties = {
        "platform": "SENTINEL-1A",
        "sar:instrument_mode": "IW",
        "sar:product_type": "RTC",
        "sar:polarizations": ["VV", "VH"],
    }
    item = pystac.Item(name, None, None, datetime(2024, 1, 1, tzinfo=UTC), properties)
    place = {"crs": "EPSG:32611", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    for key, layer in zip(
        ("vh", "vv", "incidence", "thumbnail"), values[[1, 0, 0, 0]], strict=True
    ):
        layer = layer if len(key) == 2 else layer[:8, :8]
        path = folder / name / f"{len(item.assets)}.tif"
        write_raster(
            path, layer[None], "COG", compress="none", overviews="none", blocksize=256, **place
        )
        item.add_asset(
            key, pystac.Asset(str(path), None, None, pystac.MediaType.COG, ["data"], fields)
        )
    return item


def write_catalogue(folder, items):
    """A root with one child, which holds the items. All its links are relative."""
    root, child = pystac.Catalog("root", "Scenes"), pystac.Catalog("2024", "One year")
    root.add_child(child)
    child.add_items(items)
    root.normalize_hrefs(str(folder))
    root.make_all_asset_hrefs_relative()
    root.save(pystac.CatalogType.SELF_CONTAINED)
    return folder / "catalog.json"
