"""A stand-in for a model hub on this machine, which keeps what is uploaded to it."""

import base64
import http.server
import json
import threading
from contextlib import contextmanager


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        address = f"http://127.0.0.1:{self.server.server_port}/OWNER/REPO"
        answer = {"url": address, "commitUrl": f"{address}/commit/{'0' * 40}", "commitOid": "0" * 40}
        if "/preupload/" in self.path:
            plain = {"uploadMode": "regular", "shouldIgnore": False}
            answer = {"files": [{"path": each["path"], **plain} for each in json.loads(body)["files"]]}
        if "/commit/" in self.path:
            files = [each["value"] for each in map(json.loads, body.splitlines()) if each["key"] == "file"]
            self.server.files.update({each["path"]: base64.b64decode(each["content"]) for each in files})
        content = json.dumps(answer).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def model_hub(home):
    """The variables that lead `hf` to it and nowhere else, and the uploaded files by their paths."""
    with http.server.HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.files = {}
        threading.Thread(target=server.serve_forever, daemon=True).start()
        variables = {f"HF_HUB_DISABLE_{name}": "1" for name in ("UPDATE_CHECK", "TELEMETRY", "XET")}
        variables |= {"HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}", "HF_HOME": str(home)}
        yield variables | {"HF_TOKEN": "none", "no_proxy": "127.0.0.1"}, server.files
        server.shutdown()
