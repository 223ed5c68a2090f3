"""A loopback proxy in front of the real S3 server, which can fail, stall or go away on demand."""

import http.client
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Reduce your request rate.</Message></Error>"


class S3Proxy:
    """`fault(method, path)` runs before each request. It may block, or return "error" or "away"."""

    def __init__(self, port):
        self.fault = lambda method, path: None
        proxy = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"

            def relay(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                fault = proxy.fault(self.command, self.path)
                self.close_connection = True
                with suppress(OSError):  # the client may have been killed meanwhile
                    if fault == "error":
                        self.answer(503, [("Content-Length", len(_SLOW_DOWN))], _SLOW_DOWN)
                    elif fault != "away":
                        self.answer(*_forward(port, self.command, self.path, self.headers, body))

            def answer(self, status, headers, content):
                self.send_response_only(status)
                for name, value in [*headers, ("Connection", "close")]:
                    self.send_header(name, value)
                self.end_headers()
                if self.command != "HEAD":
                    self.wfile.write(content)

            do_GET = do_PUT = do_POST = do_HEAD = do_DELETE = relay

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.endpoint = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def hold(self, method, ending):
        """Stall such requests. Returns events: one has arrived; and drop them and stop."""
        arrived, drop = threading.Event(), threading.Event()

        def fault(seen_method, path):
            if seen_method == method and path.endswith(ending) and not drop.is_set():
                arrived.set()
                drop.wait(400)
                return "away"
            return None

        self.fault = fault
        return arrived, drop

    def close(self):
        self._server.shutdown()
        self._server.server_close()


def _forward(port, method, path, headers, body):
    upstream = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    try:
        upstream.request(method, path, body, {k: v for k, v in headers.items() if k != "Expect"})
        response = upstream.getresponse()
        hop_by_hop = ("connection", "transfer-encoding")
        kept = [(k, v) for k, v in response.getheaders() if k.lower() not in hop_by_hop]
        return response.status, kept, response.read()
    finally:
        upstream.close()


def wait_until(condition, what, seconds=600):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.1)
    return result
