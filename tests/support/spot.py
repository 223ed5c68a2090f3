"""A stand-in on loopback for the part of EC2's metadata service that announces interruptions."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class SpotService:
    def __init__(self):
        self.has_notice, self.requests = False, 0
        service = self

        class Handler(BaseHTTPRequestHandler):
            def answer(self, status, content=b""):
                service.requests += 1
                self.send_response_only(status)
                self.end_headers()
                self.wfile.write(content)

            def do_PUT(self):
                has_life = "X-aws-ec2-metadata-token-ttl-seconds" in self.headers
                self.answer(200 if has_life and self.path == "/latest/api/token" else 400, b"token")

            def do_GET(self):
                if self.headers.get("X-aws-ec2-metadata-token") != "token":
                    self.answer(401)
                elif service.has_notice and self.path == "/latest/meta-data/spot/instance-action":
                    self.answer(200, b'{"action": "terminate", "time": "2026-01-01T00:02:00Z"}')
                else:
                    self.answer(404)

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()
