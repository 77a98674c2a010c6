"""The two dialects of AuthV2, which are two ways to encode the same requests.

"query" is what public clients send to the real service. "json" is what the AuthV2 guide describes.
Replies are parsed the same way in both.
"""

from typing import Any
from urllib.parse import quote, urlencode

from ..protocol import StepRequest
from ..schools import School

PATH_ROLES = {"student": "student", "guardian": "parent"}
PASSWORD_PATH = "rest-api/login/student/password"
TOKEN_PATH = "rest-api/login/token"

Fields = dict[str, Any]


def with_query(path: str, fields: Fields) -> str:
    """Return `path` with `fields` as its query string. Fields that are None are left out."""
    query = urlencode(as_text(fields), quote_via=quote)
    return f"{path}?{query}" if query else path


def bearer_header(token: str) -> dict[str, str]:
    """Return the Authorization header for an access token."""
    return {"Authorization": f"Bearer {token}"}


def cookie_header(cookies: dict[str, str]) -> dict[str, str]:
    """Return the Cookie header for these cookies."""
    return {"Cookie": "; ".join(f"{name}={value}" for name, value in cookies.items())}


def as_text(fields: Fields) -> dict[str, str]:
    """Return the fields with their values as strings, leaving out those that are None."""
    return {name: str(value) for name, value in fields.items() if value is not None}


class QueryDialect:
    """Builds requests that carry their parameters in the query string."""

    verifier_field = "codeVerifier"

    def password_request(self, school: School, fields: Fields) -> StepRequest:
        """Return the request that exchanges a password for an authorization code."""
        fields = {**fields, "lang": 2, "orgid": school.org_id}
        return StepRequest("GET", PASSWORD_PATH, fields)

    def cookie_request(self, root_url: str, role: str, token: str, ids: Fields) -> StepRequest:
        """Return the request that exchanges an access token for session cookies.

        `ids` names the school and, for a guardian, the child that the session is for.
        """
        path = PATH_ROLES[role]
        landing = f"{root_url}react/#/{path}/"
        headers = {"token": token, "userOS": "android", "language": "sw", "redirecturl": landing}
        headers |= as_text(ids)
        return StepRequest("GET", f"eva-apps/auth/login/{path}", headers=headers)


class JSONDialect:
    """Builds requests that carry their parameters in a JSON body."""

    verifier_field = "code_verifier"

    def password_request(self, school: School, fields: Fields) -> StepRequest:
        """Return the request that exchanges a password for an authorization code."""
        fields = {**fields, "response_type": "code", "orgid": school.slug}
        return StepRequest("POST", PASSWORD_PATH, fields)

    def cookie_request(self, root_url: str, role: str, token: str, ids: Fields) -> StepRequest:
        """Return the request that exchanges an access token for session cookies.

        For a guardian, `ids` says which child the cookies are for. It is not known how this request
        format names a child, so `ids` is sent as headers, as in QueryDialect.
        """
        extra = as_text(ids) if role == "guardian" else {}
        headers = {**bearer_header(token), "Content-Type": "application/json", **extra}
        return StepRequest("POST", "rest-api/login/session", headers=headers)


DIALECTS: dict[str, QueryDialect | JSONDialect] = {"query": QueryDialect(), "json": JSONDialect()}
