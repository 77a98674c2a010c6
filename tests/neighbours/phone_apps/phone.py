"""A phone with a browser and an app, which talk to the live server over HTTP."""

import base64
import hashlib
import html
import re
import secrets
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

import requests

RETURN_ADDRESS = "https://example.com/app/"


class Browser:
    """Follows redirects within the site only. `page` is the latest response."""

    def __init__(self, site, schoolsoft):
        self.site = site
        self.schoolsoft = schoolsoft
        self.session = requests.Session()
        self.session.headers["Accept"] = "text/html"

    @property
    def path(self):
        return urlsplit(self.page.url).path

    def open(self, url, data=None):
        url = urljoin(self.site, url)
        for _ in range(10):
            method = "POST" if data else "GET"
            self.page = self.session.request(method, url, data=data, allow_redirects=False)
            url = urljoin(url, self.page.headers.get("Location", ""))
            if not (self.page.is_redirect and url.startswith(f"{self.site}/")):
                return self.page
            data = None
        raise AssertionError("The redirects loop.")

    def submit(self, url=None, **fields):
        """Post the page's hidden fields, and `fields`."""
        hidden = re.findall(r'<input type="hidden" name="(\w+)" value="(.*?)"', self.page.text)
        data = {name: html.unescape(value) for name, value in hidden}
        return self.open(url or self.page.url, data | fields)

    def sign_in(self, username):
        assert self.path == "/accounts/login/"
        if username == "guardian":
            page = self.submit("/accounts/start/", role="guardian").headers["Location"]
            self.open(self.schoolsoft.approve(page, username))
        else:
            self.submit(username=username, password="sandbox")


class Phone:
    def __init__(self, site, schoolsoft):
        self.site = site
        self.browser = Browser(site, schoolsoft)

    def begin(self, **changes):
        """Open the authorization page in the browser."""
        self.verifier = secrets.token_urlsafe(48)
        digest = hashlib.sha256(self.verifier.encode()).digest()
        query = {
            "response_type": "code",
            "client_id": "phone",
            "redirect_uri": RETURN_ADDRESS,
            "state": "sample state",
            "code_challenge": base64.urlsafe_b64encode(digest).rstrip(b"="),
            "code_challenge_method": "S256",
        }
        query = {name: value for name, value in (query | changes).items() if value is not None}
        self.browser.open(f"/o/authorize/?{urlencode(query)}")

    def approve(self):
        """Press Authorize if the page asks, and return the query that the app receives."""
        if not self.browser.page.is_redirect:
            assert self.browser.path == "/o/authorize/"
            self.browser.submit(allow="Authorize")
        address, _, query = self.browser.page.headers["Location"].partition("?")
        reply = dict(parse_qsl(query))
        assert (address, reply["state"]) == (RETURN_ADDRESS, "sample state")
        return reply

    def sign_in(self, username="student"):
        self.begin(prompt="login")
        self.browser.sign_in(username)
        assert self.exchange(self.approve()["code"]) == 200
        return self

    def exchange(self, code):
        return self.ask_for_tokens(
            "authorization_code",
            code=code,
            code_verifier=self.verifier,
            redirect_uri=RETURN_ADDRESS,
        )

    def refresh(self):
        return self.ask_for_tokens("refresh_token", refresh_token=self.tokens["refresh_token"])

    def ask_for_tokens(self, grant_type, **fields):
        """Keep any new tokens, and return the reply's status."""
        response = self.post("/o/token/", grant_type=grant_type, **fields)
        if response.ok:
            self.tokens = response.json()
        return response.status_code

    def post(self, path, **fields):
        return requests.post(self.site + path, {"client_id": "phone", **fields})

    def get(self, name="me"):
        headers = {"Authorization": f"Bearer {self.tokens['access_token']}"}
        return requests.get(f"{self.site}/app/{name}/", headers=headers, allow_redirects=False)

    def statuses(self):
        """Return the statuses of a view with the site's own data, and of one with SchoolSoft's."""
        return self.get("me").status_code, self.get("lunch").status_code
