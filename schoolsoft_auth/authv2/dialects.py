"""The two ways to put the same requests. Their replies are read alike.

"query" is what public clients send to the real service; "json" is what the AuthV2 guide describes.
"""

from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, urlencode

from ..schools import School

PATH_ROLES = {"student": "student", "guardian": "parent"}
CLIENT_IDS = {"student": "eApp", "guardian": "vApp"}
PASSWORD_PATH = "rest-api/login/student/password"
TOKEN_PATH = "rest-api/login/token"

Fields = dict[str, Any]


@dataclass(frozen=True)
class Call:
    method: str
    path: str = field(repr=False)
    json: Fields | None = field(default=None, repr=False)
    headers: dict[str, str] = field(default_factory=dict, repr=False)


def with_query(path: str, fields: Fields) -> str:
    return f"{path}?{urlencode(_present(fields), quote_via=quote)}"


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


def cookie_header(cookies: dict[str, str]) -> dict[str, str]:
    return {"Cookie": "; ".join(f"{name}={value}" for name, value in cookies.items())}


def _present(fields: Fields) -> dict[str, str]:
    return {name: str(value) for name, value in fields.items() if value is not None}


class Query:
    name = "query"
    verifier_field = "codeVerifier"

    def password(self, school: School, fields: Fields) -> Call:
        return Call("GET", with_query(PASSWORD_PATH, {**fields, "lang": 2, "orgid": school.org_id}))

    def token(self, fields: Fields) -> Call:
        return Call("POST", with_query(TOKEN_PATH, fields))

    def cookies(self, root: str, role: str, token: str, focus: Fields) -> Call:
        path = PATH_ROLES[role]
        landing = f"{root}react/#/{path}/"
        headers = {"token": token, "userOS": "android", "language": "sw", "redirecturl": landing}
        return Call("GET", f"eva-apps/auth/login/{path}", headers=headers | _present(focus))


class Json:
    name = "json"
    verifier_field = "code_verifier"

    def password(self, school: School, fields: Fields) -> Call:
        return Call(
            "POST", PASSWORD_PATH, {**fields, "response_type": "code", "orgid": school.slug}
        )

    def token(self, fields: Fields) -> Call:
        return Call("POST", TOKEN_PATH, fields)

    def cookies(self, root: str, role: str, token: str, focus: Fields) -> Call:
        # The guide has no guardians. Without their focus, every child would get the same session.
        extra = _present(focus) if role == "guardian" else {}
        headers = {**bearer(token), "Content-Type": "application/json", **extra}
        return Call("POST", "rest-api/login/session", headers=headers)


Dialect = Query | Json
DIALECTS: dict[str, Dialect] = {"query": Query(), "json": Json()}
