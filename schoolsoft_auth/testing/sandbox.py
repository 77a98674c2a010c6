"""A fake SchoolSoft server. It follows this project's understanding of the real service."""

import base64
import functools
import html
import json
import re
import time
import uuid
from importlib.resources import files
from string import Template
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode

from requests.structures import CaseInsensitiveDict

from . import data, samples
from .base import BaseSandbox, Handler
from .controls import Controls
from .faults import error_page
from .http_server import Call, Reply, redirect
from .samples import IN_PATH, Person

CLIENTS = ("eApp", "vApp")
NO_CLIENT = "Ingen klient"
NO_USER = "Vi kunde inte hitta användaren"
NO_CODE = "Ingen aktiv inloggnings-session"
WRONG_PASSWORD = "Fel användarnamn eller lösenord"


def refusal(message: str, status: int = 401) -> Reply:
    """Return an error reply in SchoolSoft's format, with `message` as its `userMessage`."""
    return Reply({"userMessage": message}, status)


class Sandbox(BaseSandbox):
    """A fake SchoolSoft server. `dialect` is the request format it accepts: "query" or "json".

    It starts with the sample users "student", "sibling" and "guardian", whose password is
    "sandbox". The page at `url` has buttons that turn an outage on and off.
    """

    STEPS = (
        "password",
        "token",
        "refresh",
        "cookies",
        "identity",
        "schools",
        "methods",
        "page",
        "data",
    )
    # The slug and org id of the school where add() puts people by default.
    _home = ("sandbox", 1)

    def __init__(self, dialect: str = "query", **options: Any) -> None:
        if dialect not in ("query", "json"):
            raise ValueError(f"The dialect is 'query' or 'json', not {dialect!r}.")
        super().__init__(**options)
        self.dialect = dialect
        # Set both to False to imitate the server in the third-party AuthV2 guide (see
        # docs/protocol.md). It has no endpoint that says who signed in, and gives no refresh
        # tokens.
        self.has_identity_route = self.gives_refresh_tokens = True
        self.cookie_lifetime = 1800.0
        self.schools = list(samples.SCHOOLS)
        self.people: list[Person] = []
        self._sessions: dict[str, tuple[Person, Person, float]] = {}
        # The files that token routes have redirected to, each with its student and its expiry.
        self._signed: dict[str, tuple[Person | None, float]] = {}
        self._controls = Controls()
        self.student = self.add("student", email="student@example.com")
        self.sibling = self.add("sibling", last_name="Sibling", org_id=2)
        children = [self.student, self.sibling]
        self.guardian = self.add(
            "guardian", role="guardian", last_name="Guardian", children=children
        )

    def add(self, username: str, **details: Any) -> Person:
        """Add a person and return them. `details` are the other fields of `samples.Person`.

        By default they attend the same school as the sample `student`. A guardian belongs to their
        children's tenant. Raise ValueError for a family in two tenants, which cannot exist.
        """
        children = details.get("children", [])
        defaults: dict[str, Any] = {"id": 1001 + len(self.people)}
        if children and children[0].school != self._home[0]:
            defaults |= {"school": children[0].school, "org_id": children[0].org_id}
        elif "school" not in details:
            defaults |= {"school": self._home[0], "org_id": self._home[1]}
        person = Person(username=username, **defaults | details)
        if any(child.school != person.school for child in children):
            raise ValueError(
                "A guardian and their children belong to one tenant. For a family in two, add one "
                "guardian in each."
            )
        self.people.append(person)
        return person

    def answer(
        self,
        path: str,
        data: Any,
        *,
        status: int = 200,
        headers: dict[str, str] | None = None,
        student: Person | None = None,
    ) -> None:
        """Make the sandbox respond to `path` with `data`. Requests still need valid credentials.

        With `student`, only that pupil gets the answer, and a guardian who asks about them. It
        takes precedence over an answer for everyone. Pass b"" for a reply with no body.

        Raise ValueError if `path` contains a query string, or if `student` is not a pupil here.
        """
        if student is not None and (student not in self.people or student.role == "guardian"):
            raise ValueError(
                "`student` must be a pupil from this sandbox's add(), or its .student."
            )
        self._store_answer(path, student, Reply(data, status, list((headers or {}).items())))

    def expire_cookies(self) -> None:
        """Reject all session cookies issued so far."""
        self._sessions.clear()

    def revoke_tokens(self) -> None:
        """Reject all access tokens, refresh tokens and session cookies issued so far.

        Every user must then sign in again. The site finds out at its next call to the sandbox.
        """
        super().revoke_tokens()
        self.expire_cookies()

    def approve(self, url: str, username: str | Person = "student") -> str:
        """Sign in on the page at `url`, and return the resulting callback URL.

        `username` may also be a person from add(). Raise ValueError if the school in `url` has
        nobody with this username.
        """
        username = username.username if isinstance(username, Person) else username
        page, _, query = url.partition("?")
        slug = page.removeprefix(f"{self.url}/").partition("/")[0]
        person = self._find(slug, username)
        if person is None:
            raise ValueError(f"The sandbox has no {username!r} at {slug!r}.")
        return self._return_address(person, dict(parse_qsl(query)))

    def _respond(self, call: Call) -> Reply:
        call.has_controls = True
        if call.path == "/":
            return self._controls.respond(call)
        if self._controls.mode == "outage":
            return error_page(call, 503)
        return super()._respond(call)

    def _route(self, call: Call) -> tuple[str, Handler]:
        slug, _, path = call.path.lstrip("/").partition("/")
        if call.path == "/internal/rest-api/login/schoollist":
            return "schools", self._school_list
        if slug == "files":
            return "data", functools.partial(self._download, path.partition("/")[0])
        routes = {
            "rest-api/login/student/password": ("password", self._password),
            "rest-api/login/token": ("token", self._token),
            "rest-api/login/session": ("cookies", self._cookies_by_bearer),
            "eva-apps/auth/login/student": ("cookies", self._cookies_by_headers),
            "eva-apps/auth/login/parent": ("cookies", self._cookies_by_headers),
            "rest-api/session": ("identity", self._session),
            "eva/api/v1/parent": ("identity", self._parent),
            "rest-api/login/methods/": ("methods", lambda *_: Reply([3, 4])),
            "react/": ("page", self._page),
        }
        step, handler = routes.get(path, ("data", self._data))
        if (call.query or call.json).get("grantType") == "refresh_token":
            step = "refresh"
        if slug not in self._slugs():
            return step, self._not_found
        return step, functools.partial(handler, slug)

    def _school_list(self, call: Call) -> Reply:
        return Reply(
            [
                {"name": name, "orgId": org_id, "evaUrl": f"{self.url}/{slug}/eva"}
                for name, slug, org_id in self.schools
            ]
        )

    def _password(self, slug: str, call: Call) -> Reply:
        if call.method != {"query": "GET", "json": "POST"}[self.dialect]:
            return Reply(b"", 405)
        if self.dialect == "query":
            fields = call.query
            expected = {"lang": "2"}
        else:
            fields = call.json
            expected = {"response_type": "code", "orgid": slug}
        if not _is_authorization(fields) or not expected.items() <= fields.items():
            return self._malformed()
        if fields.get("client_id") != "eApp" or not _is_address(fields["redirect_uri"]):
            return refusal(NO_CLIENT, 400)
        person = self._find(slug, fields.get("username", ""))
        if person is None or person.password != fields.get("password"):
            return refusal(WRONG_PASSWORD)
        if person.role == "guardian" or fields.get("orgid") not in (None, slug, str(person.org_id)):
            return refusal(NO_USER, 404)
        code = self._issue_code((person, "eApp"), fields["code_challenge"])
        return Reply(
            {"code": code, "state": fields["state"], "redirect_uri": fields["redirect_uri"]}
        )

    def _page(self, slug: str, call: Call) -> Reply:
        if call.method == "GET":
            page = Template((files(__package__) / "signin.html").read_text(encoding="utf-8"))
            return Reply(page.substitute({role: self._suggest(slug, role) for role in IN_PATH}))
        form = call.form
        fields = dict(parse_qsl(form.get("fragment", "").partition("?")[2]))
        if not _is_authorization(fields) or fields.get("client_id") not in CLIENTS:
            return self._malformed()
        if not _is_address(fields["redirect_uri"]):
            return refusal(NO_CLIENT, 400)
        if "cancel" in form:
            denied = urlencode({"error": "access_denied", "state": fields["state"]})
            return redirect(f"{fields['redirect_uri']}?{denied}")
        person = self._find(slug, form.get("username", ""))
        if person is None or person.password != form.get("password"):
            # Show the page again with an error. The OAuth parameters need not be repeated, because
            # they are in the URL's fragment, which the browser keeps on a redirect.
            return redirect("?wrong=1")
        return redirect(f"{self._return_address(person, fields)}#")

    def _suggest(self, slug: str, role: str) -> str:
        """Return a sentence in HTML that names up to three of a tenant's people with this role."""
        people = {p.username.casefold(): p for p in self.people if p.school == slug}
        names = [f"<b>{html.escape(p.username)}</b>" for p in people.values() if p.role == role]
        if not names:
            return f"This school has no {role}. Add one with the sandbox's add()."
        return f"Sign in as {' or '.join(names[:3])}."

    def _token(self, slug: str, call: Call) -> Reply:
        fields = call.query if self.dialect == "query" else call.json
        if call.method != "POST" or not fields or (call.query and call.body):
            return self._not_found(call)
        if fields.get("grantType") == "refresh_token":
            token = fields.get("refreshToken")
            if not token:
                return self._malformed()
            # It is assumed that SchoolSoft refuses a client before it spends the token.
            if token in self._refresh and fields.get("clientId") not in self._refresh[token][1:]:
                return refusal(NO_CLIENT, 400)
            grant = self._spend_refresh_token(token)
            refused = refusal(NO_CODE)
        elif fields.get("grantType") == "code":
            verifier_field = "codeVerifier" if self.dialect == "query" else "code_verifier"
            verifier = fields.get(verifier_field, "")
            grant = self._spend_code(fields.get("code", ""), verifier)
            refused = refusal(NO_CODE, 404)
        else:
            return self._malformed()
        if grant is None or grant[0].school != slug:
            return refused
        # The real service has been seen to accept any client id when a code is exchanged.
        if fields["grantType"] == "code":
            grant = (*grant, fields.get("clientId"))
        if not fields.get("clientId"):
            return refusal(NO_CLIENT, 400)
        claims = {"sub": str(uuid.uuid4()), "exp": int(time.time()) + self.lifetime}
        access, refresh = self._issue_tokens(
            grant, f"{_base64({'alg': 'none'})}.{_base64(claims)}."
        )
        if self.dialect == "query":
            body = {"access_token": access, "type": "Bearer", "expires": self.lifetime}
        else:
            body = {"access_token": access, "token_type": "Bearer", "expires_in": self.lifetime}
        if self.gives_refresh_tokens:
            body["refresh_token"] = refresh
        return Reply(body)

    def _cookies_by_headers(self, slug: str, call: Call) -> Reply:
        if self.dialect != "query" or call.method != "GET":
            return self._not_found(call)
        person = self._person(slug, call.headers["token"])
        landing = call.headers["redirecturl"] or f"{self.url}/{slug}/react/"
        if (
            person
            and call.path.endswith(IN_PATH[person.role])
            and landing.startswith(f"{self.url}/{slug}/")
            and (call.headers["userOS"], call.headers["language"]) == ("android", "sw")
        ):
            if cookies := self._open_session(person, call):
                return redirect(landing, headers=cookies)
        return redirect(f"{self.url}/{slug}/react/#/login?error=other")

    def _cookies_by_bearer(self, slug: str, call: Call) -> Reply:
        if self.dialect != "json" or call.method != "POST":
            return self._not_found(call)
        person = self._person(slug, call.bearer)
        cookies = self._open_session(person, call) if person else []
        return Reply({}, 200 if cookies else 401, cookies)

    def _session(self, slug: str, call: Call) -> Reply:
        if not self.has_identity_route:
            return self._not_found(call)
        session = self._session_of(slug, call)
        return Reply(session[0].as_session(self.schools)) if session else Reply(b"", 401)

    def _parent(self, slug: str, call: Call) -> Reply:
        person = self._person(slug, call.bearer)
        if person is None:
            return Reply(b"", 401)
        if person.role != "guardian":
            return refusal(NO_USER, 404)
        return Reply(person.as_parent(self.schools))

    def _data(self, slug: str, call: Call) -> Reply:
        path = call.path.lstrip("/").partition("/")[2].strip("/")
        person = self._person(slug, call.bearer)
        session = self._session_of(slug, call)
        if not (person or session):
            is_page = path.endswith(".jsp")
            return redirect(f"/{slug}/jsp/Login.jsp", 302) if is_page else Reply(b"", 401)
        if not data.accepts(path, person, session):
            return Reply(b"", 401)
        student = data.student_for(call.query, person, session)
        reply = self._find_answer(path, student)
        if person:
            reply = reply or data.by_token(path, call.query, person, f"{self.url}/files/{slug}/")
            if reply and (location := CaseInsensitiveDict(reply.headers).get("Location")):
                self._signed[_address(location)] = student, time.time() + data.SIGNATURE_LIFETIME
        if session:
            reply = reply or data.by_cookies(path, call.query, session[1], slug)
        if reply and reply.status == 200 and self._controls.mode == "empty":
            return Reply(b"")
        return reply or self._not_found(call)

    def _download(self, slug: str, call: Call) -> Reply:
        student, expiry = self._signed.get(_address(call.target), (None, 0))
        if session := self._session_of(slug, call):
            student = session[1]
        elif time.time() >= expiry:
            return Reply(b"", 401)
        return self._find_answer(call.path, student) or data.file(call.path, student)

    def _slugs(self) -> set[str]:
        return {school[1] for school in self.schools} | {person.school for person in self.people}

    def _roots(self) -> list[str]:
        return [f"{self.url}/{slug}/" for slug in (*self._slugs(), "internal")]

    def _malformed(self) -> Reply:
        return Reply("<h1>The sandbox found a parameter missing or wrong.</h1>", 400)

    def _find(self, slug: str, username: str) -> Person | None:
        wanted = (slug, username.casefold())
        # Return the last match, so that a person added by a test overrides a sample person.
        found = [p for p in self.people if (p.school, p.username.casefold()) == wanted]
        return found[-1] if found else None

    def _return_address(self, person: Person, fields: dict[str, str]) -> str:
        code = self._issue_code((person, fields["client_id"]), fields["code_challenge"])
        return f"{fields['redirect_uri']}?{urlencode({'code': code, 'state': fields['state']})}"

    def _person(self, slug: str, token: str | None) -> Person | None:
        person: Person | None = (self._token_owner(token or "") or (None,))[0]
        return person if person and person.school == slug else None

    def _open_session(self, person: Person, call: Call) -> list[tuple[str, str]]:
        focus = [person]
        if person.role == "guardian":
            asked = call.headers["userId"], call.headers["childInFocus"], call.headers["orgId"]
            focus = [
                c for c in person.children if asked == (str(person.id), str(c.id), str(c.org_id))
            ]
        if not focus:
            return []
        user_type = "2" if person.role == "guardian" else "1"
        cookies = {"JSESSIONID": self._secret(), "hash": self._secret(), "usertype": user_type}
        expiry = time.time() + self.cookie_lifetime
        self._sessions[cookies["JSESSIONID"] + cookies["hash"]] = person, focus[0], expiry
        return [
            ("Set-Cookie", f"{n}={v}; Path=/{person.school}; HttpOnly") for n, v in cookies.items()
        ]

    def _session_of(self, slug: str, call: Call) -> tuple[Person, Person] | None:
        """Return the owner of the request's cookies and the student that they are for, or None."""
        cookies = dict(re.findall(r"([^\s;=]+)=([^;]*)", call.headers.get("Cookie", "")))
        session = self._sessions.get(cookies.get("JSESSIONID", "") + cookies.get("hash", ""))
        alive = session and session[0].school == slug and time.time() < session[2]
        return session[:2] if session and alive else None


def _is_authorization(fields: dict[str, Any]) -> bool:
    present = all(fields.get(name) for name in ("state", "code_challenge", "redirect_uri"))
    return present and fields.get("code_challenge_method") == "S256"


def _is_address(value: object) -> bool:
    """Return whether `value` is an absolute URI. Any scheme will do, since apps use their own."""
    return bool(re.fullmatch(r"[A-Za-z][A-Za-z0-9+.-]*://[!-~]*", str(value)))


def _address(url: str) -> str:
    """Return the part of a file's URL after /files/, in one form however it was encoded."""
    return unquote(url.partition("/files/")[2].partition("#")[0], "latin-1")


def _base64(value: object) -> str:
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")
