"""An OIDC issuer on loopback, whose keys a test can rotate."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

_NEW_KEY = {
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
}


class Issuer:
    def __init__(self, use="sig"):
        self.use = use
        self.keys = {}
        self.fetches = 0
        self.down = False
        self.answering = threading.Event()
        self.answering.set()
        self.add_key("first")
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                issuer.answering.wait()
                self.send_response(503 if issuer.down else 200)
                self.end_headers()
                self.wfile.write(json.dumps(issuer.document(self.path)).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.jwks_url = f"{self.url}/keys"

    def add_key(self, kid, algorithm="ES256"):
        self.keys[kid] = (algorithm, _NEW_KEY[algorithm]())

    def document(self, path):
        if path == "/.well-known/openid-configuration":
            return {"issuer": self.url, "jwks_uri": self.jwks_url}
        self.fetches += 1
        return {
            "keys": [
                jwt.get_algorithm_by_name(algorithm).to_jwk(key.public_key(), as_dict=True)
                | {"kid": kid, "use": self.use}
                for kid, (algorithm, key) in self.keys.items()
            ]
        }

    def token(self, user="alice", kid="first", **claims):
        """A signed token. A claim given as None is left out."""
        usual = {"iss": self.url, "aud": "kernels", "exp": time.time() + 600}
        claims = usual | {"sub": f"id-{user}", "preferred_username": user} | claims
        algorithm, key = self.keys[kid]
        present = {name: value for name, value in claims.items() if value is not None}
        return jwt.encode(present, key, algorithm, headers={"kid": kid})

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self._server.shutdown()
        self._server.server_close()
