"""Run a small OpenID Connect provider on loopback, at which anybody in `GROUPS` can sign in with no password."""

import base64
import json
import subprocess
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

CLIENT_ID = "review-app"
GROUPS = {"ana": ["staff", "on-call"], "bo": []}


def _base64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _openssl(*arguments, data=None):
    return subprocess.run(["openssl", *map(str, arguments)], input=data, capture_output=True, check=True).stdout


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address, issuer = urlsplit(self.path), self.server.issuer
        query = dict(parse_qsl(address.query))
        if address.path == "/authorize":
            back = f"{query['redirect_uri']}?{urlencode({'state': query['state']})}"
            links = (f'<p><a href="{back}&code={name}">Continue as {name}</a>' for name in GROUPS)
            self._send("".join(links), "text/html")
        elif address.path == "/keys":
            modulus = _openssl("rsa", "-in", self.server.key, "-noout", "-modulus").decode().partition("=")[2]
            self._send(json.dumps({"keys": [{"kty": "RSA", "e": "AQAB", "n": _base64(bytes.fromhex(modulus))}]}))
        else:
            paths = {"authorization_endpoint": "/authorize", "token_endpoint": "/token", "jwks_uri": "/keys"}
            self._send(json.dumps({"issuer": issuer} | {name: issuer + path for name, path in paths.items()}))

    def do_POST(self):
        """Exchange the code, which is simply the person's name, for a signed ID token."""
        name = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))["code"]
        claims = {"iss": self.server.issuer, "aud": CLIENT_ID, "exp": int(time.time()) + 3600, "sub": name}
        claims |= {"email": f"{name}@example.org", "email_verified": True, "groups": GROUPS[name]}
        signed = ".".join(_base64(json.dumps(part).encode()) for part in ({"alg": "RS256"}, claims))
        signature = _base64(_openssl("dgst", "-sha256", "-sign", self.server.key, data=signed.encode()))
        tokens = {"access_token": name, "token_type": "Bearer", "expires_in": 3600, "id_token": f"{signed}.{signature}"}
        self._send(json.dumps(tokens))

    def _send(self, text, content_type="application/json"):
        self.send_response(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@contextmanager
def identity_provider(folder):
    """Yield the provider's URL. Its key is written into the folder."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.issuer, server.key = f"http://127.0.0.1:{server.server_port}", folder / "provider.key"
        _openssl("genrsa", "-out", server.key, 2048)
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server.issuer
        finally:
            server.shutdown()
