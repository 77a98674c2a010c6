"""A fake OAuth 2.0 provider for tests and for the demo."""

import base64
import re
from typing import Any
from urllib.parse import parse_qsl, urlencode

from .base import BaseSandbox, Handler
from .http_server import Call, Reply, redirect

CLIENT_ID = "sample-client"
CLIENT_SECRET = "sample-client-secret"
ROUTES = {
    "loopwise": {
        "/oauth/authorize": "page",
        "/api/oauth/token": "token",
        "/api/oauth/revoke": "revoke",
        "/api/oauth/introspect": "introspect",
    },
    "scholarpack": {
        "/oauth2/authorize/": "page",
        "/oauth2/token/": "token",
        "/oauth2/revoke/": "revoke",
    },
}
# The scopes that `settings` asks for.
SCOPES = {"loopwise": ["read", "courses:read"], "scholarpack": ["student:read", "staff:read"]}
# Loopwise's newer documents ask for "openid" where the older ones have "read". Both work here.
ALLOWED_SCOPES = SCOPES | {"loopwise": [*SCOPES["loopwise"], "openid"]}
RESOURCES = {
    "loopwise": ("api/oauth/userinfo", {"sub": "sample", "name": "Sample User"}),
    "scholarpack": ("api/v1/students", [{"id": 1, "name": "Sample Student"}]),
}
PAGE = """<!DOCTYPE html><html lang="en"><title>OAuth 2.0 sandbox</title>
<meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<link rel="icon" href="data:,">
<body style="max-width: 22rem; margin: 3rem auto; padding: 1rem; font: 1rem/1.5 system-ui">
<h1>OAuth 2.0 sandbox</h1><p>This stands in for a school system. Let the site read sample data?</p>
<form method="post"><button name="allow" value="1">Allow</button> <button>Deny</button></form>"""


def error(code: str, status: int = 400) -> Reply:
    """Return an RFC 6749 error response."""
    return Reply({"error": code, "error_description": "Refused by the sandbox."}, status)


class OAuth2Sandbox(BaseSandbox):
    """A fake OAuth 2.0 server that behaves as Loopwise or ScholarPack is documented to."""

    STEPS = ("page", "token", "refresh", "revoke", "introspect", "data")

    def __init__(self, preset: str = "loopwise", **options: Any) -> None:
        if preset not in ROUTES:
            raise ValueError(f"The preset is 'loopwise' or 'scholarpack', not {preset!r}.")
        super().__init__(**options)
        self.preset = preset
        self.client_secret = CLIENT_SECRET
        self.school_id: int | str = 42
        self.answer(*RESOURCES[preset])

    @property
    def settings(self) -> dict[str, Any]:
        """The entry for SCHOOLSOFT_OAUTH2_PROVIDERS that points at this server."""
        return {
            "preset": self.preset,
            "base_url": self.url,
            "client_id": CLIENT_ID,
            "client_secret": self.client_secret,
            "scopes": SCOPES[self.preset],
        }

    def approve(self, url: str, *, allow: bool = True) -> str:
        """Accept or decline on the consent page at `url`, and return the resulting callback URL."""
        fields = dict(parse_qsl(url.partition("?")[2]))
        scopes = fields.get("scope", "").split(" ")
        expected = {
            "response_type": "code",
            "client_id": CLIENT_ID,
            "code_challenge_method": "S256",
        }
        if not expected.items() <= fields.items():
            outcome = {"error": "invalid_request"}
        elif not set(scopes) <= set(ALLOWED_SCOPES[self.preset]):
            outcome = {"error": "invalid_scope"}
        elif not allow:
            outcome = {"error": "access_denied"}
        else:
            owner = scopes, fields["redirect_uri"]
            outcome = {"code": self._issue_code(owner, fields.get("code_challenge", ""))}
        return f"{fields['redirect_uri']}?{urlencode(outcome | {'state': fields.get('state', '')})}"

    def _route(self, call: Call) -> tuple[str, Handler]:
        step = ROUTES[self.preset].get(call.path, "data")
        if step in ("token", "revoke", "introspect") and not self._knows_client(step, call):
            handler: Handler = lambda call: error("invalid_client", 401)  # noqa: E731
        else:
            handler = getattr(self, f"_{step}")
        if call.form.get("grant_type") == "refresh_token":
            step = "refresh"
        return step, handler

    def _knows_client(self, step: str, call: Call) -> bool:
        form = call.form
        header = call.headers["Authorization"]
        if self.preset == "loopwise":
            sent = form.get("client_id"), form.get("client_secret", ""), header
            return sent == (CLIENT_ID, self.client_secret, None)
        basic = base64.b64encode(f"{CLIENT_ID}:{self.client_secret}".encode()).decode()
        client = form.get("client" if step == "revoke" else "client_id")
        return (client, header) == (CLIENT_ID, f"Basic {basic}") and "client_secret" not in form

    def _page(self, call: Call) -> Reply:
        if not re.fullmatch(r"https?://[!-~]+", call.query.get("redirect_uri", "")):
            return error("invalid_request")
        if call.method == "GET":
            return Reply(PAGE)
        return redirect(self.approve(call.target, allow="allow" in call.form))

    def _token(self, call: Call) -> Reply:
        form = call.form
        if form.get("grant_type") == "authorization_code":
            owner = self._spend_code(form.get("code", ""), form.get("code_verifier", ""))
            scopes = owner[0] if owner and owner[1] == form.get("redirect_uri") else None
        elif form.get("grant_type") == "refresh_token":
            token = form.get("refresh_token", "")
            asked = form.get("scope", "").split()
            if not set(asked) <= set(self._refresh.get(token, asked)):
                return error("invalid_scope")
            scopes = self._spend_refresh_token(token)
            scopes = scopes and (asked or scopes)
        else:
            return error("unsupported_grant_type")
        if not scopes:
            return error("invalid_grant")
        access, refresh = self._issue_tokens(scopes)
        body = {"access_token": access, "refresh_token": refresh, "token_type": "Bearer"}
        extras = {"school_id": self.school_id, "school_subdomain": "sample"}
        details = {"expires_in": self.lifetime, "scope": " ".join(scopes)}
        return Reply({**body, **details, **(extras if self.preset == "loopwise" else {})})

    def _revoke(self, call: Call) -> Reply:
        self._access.pop(call.form.get("token", ""), None)
        self._refresh.pop(call.form.get("token", ""), None)
        return Reply()

    def _introspect(self, call: Call) -> Reply:
        scopes = self._token_owner(call.form.get("token", ""))
        return Reply({"active": True, "scope": " ".join(scopes)} if scopes else {"active": False})

    def _data(self, call: Call) -> Reply:
        if not self._token_owner(call.bearer):
            return error("invalid_token", 401)
        return self._find_answer(call.path) or self._not_found(call)
