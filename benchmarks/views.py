"""What a request costs with each package, against a bare login_required view."""

import asyncio
import functools
import io
import statistics
import sys
import tempfile
import time
from contextlib import nullcontext
from unittest import mock

import django
import environ
from asgiref.sync import SyncToAsync, sync_to_async
from django.conf import settings
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.core.management import call_command
from django.db import connection
from django.http import HttpResponse
from django.test import Client, RequestFactory, override_settings
from django.urls import include, path
from social_core.backends.oauth import BaseOAuth2

from schoolsoft_auth.testing import SiteSandbox

from .tools import interleave, ratio, scratch_database

NOWHERE = "http://127.0.0.1:9/"
BASE = [
    "django.middleware.security.SecurityMiddleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.common.CommonMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "django.middleware.clickjacking.XFrameOptionsMiddleware",
]
# Each package's backend, and the middleware that its manual asks for.
STACKS = {
    "bare": ("django.contrib.auth.backends.ModelBackend", None),
    "schoolsoft_auth": (
        "schoolsoft_auth.backends.SchoolSoftBackend",
        "schoolsoft_auth.middleware.SchoolSoftMiddleware",
    ),
    "allauth": (
        "allauth.account.auth_backends.AuthenticationBackend",
        "allauth.account.middleware.AccountMiddleware",
    ),
    "social-auth": ("__main__.Social", "social_django.middleware.SocialAuthExceptionMiddleware"),
    "mozilla": (
        "mozilla_django_oidc.auth.OIDCAuthenticationBackend",
        "mozilla_django_oidc.middleware.SessionRefresh",
    ),
}
urlpatterns = []


class Social(BaseOAuth2):
    name = "sample"
    AUTHORIZATION_URL = ACCESS_TOKEN_URL = NOWHERE

    async def aget_user(self, user_id):
        """Load the user. The package lacks this method, and request.auser() needs it."""
        return await sync_to_async(self.get_user)(user_id)


def configure(url, sandbox):
    contrib = [
        f"django.contrib.{name}" for name in ("auth", "contenttypes", "sessions", "messages")
    ]
    peers = ["allauth", "allauth.account", "allauth.socialaccount", "social_django"]
    settings.configure(
        SECRET_KEY="for benchmarks only",
        ALLOWED_HOSTS=["testserver"],
        ROOT_URLCONF="__main__",
        INSTALLED_APPS=[*contrib, "schoolsoft_auth", *peers],
        # Keep the connection open, because the time to connect would hide the differences.
        DATABASES={"default": environ.Env.db_url_config(url) | {"CONN_MAX_AGE": None}},
        AUTHENTICATION_BACKENDS=[backend for backend, _ in STACKS.values()],
        MIDDLEWARE=[*BASE, STACKS["allauth"][1]],
        **{f"OIDC_OP_{n}_ENDPOINT": NOWHERE for n in ("AUTHORIZATION", "TOKEN", "USER")},
        SCHOOLSOFT_BASE_URL=sandbox.url,
        SCHOOLSOFT_SCHOOLS=["sandbox"],
        OIDC_RP_CLIENT_ID="sample",
        OIDC_RP_CLIENT_SECRET="sample",
    )
    django.setup()
    call_command("migrate", verbosity=0)


def add_views(user):
    from allauth.socialaccount.models import SocialAccount, SocialToken
    from django.contrib.auth.decorators import login_required
    from social_django.utils import load_strategy

    from schoolsoft_auth.decorators import schoolsoft_required

    account = SocialAccount.objects.create(user=user, provider="sample", uid="1")
    SocialToken.objects.create(account=account, token="token")
    extra = {"access_token": "token", "expires_in": 3600, "auth_time": int(time.time())}
    user.social_auth.create(provider="sample", uid="1", extra_data=extra)

    def allauth(request):
        return SocialToken.objects.get(account__user=request.user, account__provider="sample").token

    def social(request):
        return request.user.social_auth.get(provider="sample").get_access_token(
            load_strategy(request)
        )

    async def aidle(request):
        return HttpResponse("idle")

    async def aours(request):
        return HttpResponse(await request.schoolsoft.atoken())

    async def aallauth(request):
        where = {"account__user": await request.auser(), "account__provider": "sample"}
        return HttpResponse((await SocialToken.objects.aget(**where)).token)

    async def asocial(request):
        link = await (await request.auser()).social_auth.aget(provider="sample")
        return HttpResponse(await sync_to_async(link.get_access_token)(load_strategy(request)))

    async def amozilla(request):
        return HttpResponse(await request.session.aget("oidc_access_token"))

    def route(name, guard, get_text):
        return path(name, guard(lambda request: HttpResponse(get_text(request))))

    urlpatterns.extend(
        [
            route("idle", login_required, lambda request: "idle"),
            route(
                "schoolsoft_auth", schoolsoft_required, lambda request: request.schoolsoft.token()
            ),
            route("allauth", login_required, allauth),
            route("social-auth", login_required, social),
            route("mozilla", login_required, lambda request: request.session["oidc_access_token"]),
            path("async/idle", login_required(aidle)),
            path("async/schoolsoft_auth", schoolsoft_required(aours)),
            path("async/allauth", login_required(aallauth)),
            path("async/social-auth", login_required(asocial)),
            path("async/mozilla", login_required(amozilla)),
            path("oidc/", include("mozilla_django_oidc.urls")),
        ]
    )


def caller(name, user, loop=None):
    backend, middleware = STACKS[name]
    with override_settings(MIDDLEWARE=[*BASE, *filter(None, [middleware])]):
        handler = ASGIHandler() if loop else WSGIHandler()
    (client := Client()).force_login(user, backend)
    session = client.session
    if name == "mozilla":
        session.update(
            {"oidc_access_token": "token", "oidc_id_token_expiration": time.time() + 3600}
        )
        session.save()
    base = RequestFactory().get("/", HTTP_COOKIE=f"sessionid={session.session_key}").environ

    def call(url):
        response = handler(base | {"PATH_INFO": url, "wsgi.input": io.BytesIO()}, lambda *_: None)
        response.close()
        assert response.status_code == 200, (name, url, response.status_code)

    async def acall(url):
        headers = [(b"host", b"testserver"), (b"cookie", base["HTTP_COOKIE"].encode())]
        scope = {"type": "http", "method": "GET", "path": f"/async{url}", "headers": headers}
        received, sent = asyncio.Queue(), asyncio.Queue()
        received.put_nowait({"type": "http.request"})
        await handler(scope, received.get, sent.put)
        assert sent.get_nowait()["status"] == 200, (name, url)

    return (lambda url: loop.run(acall(url))) if loop else call


def count_queries(call):
    seen = []
    with connection.execute_wrapper(lambda execute, *a: seen.append(1) or execute(*a)):
        call()
    return len(seen)


def count_hops(call):
    hop = SyncToAsync.__call__
    with mock.patch.object(SyncToAsync, "__call__", autospec=True, side_effect=hop) as hops:
        call()
    return hops.call_count


def with_schools(schools, call):
    """Time one school list by itself, because switching lists would parse the setting again."""
    with override_settings(SCHOOLSOFT_SCHOOLS=schools):
        work = {"bare": call["bare", "idle"], "ours": call["schoolsoft_auth", "token"]}
        times = interleave(work, rounds=150, repeats=20)
    print(f"  with {len(schools):3} schools, token {ratio(times['ours'], times['bare']):.3f}")


def compare(title, user, count, unit, loop=None):
    work = {}
    for name in STACKS:
        call = caller(name, user, loop)
        work[name, "idle"] = functools.partial(call, "/idle")
        if name != "bare":
            work[name, "token"] = functools.partial(call, f"/{name}")
    times = interleave(work, *((60, 5) if loop else (150, 20)))
    bare, usual = times["bare", "idle"], count(work["bare", "idle"])
    print(f"\n{title}: bare is {statistics.median(bare) * 1e6:.0f} µs, {usual} {unit}")
    for name in list(STACKS)[1:]:
        cells = [
            f"{view} {ratio(times[name, view], bare):.3f} "
            f"({count(work[name, view]) - usual:+} {unit})"
            for view in ("idle", "token")
        ]
        print(f"  {name:16}", *cells, sep="  ")
    return work


def main(vendor):
    place = scratch_database() if vendor == "postgresql" else nullcontext()
    with place as url, tempfile.TemporaryDirectory() as folder, SiteSandbox() as sandbox:
        configure(url or f"sqlite:///{folder}/db", sandbox)
        add_views(user := sandbox.sign_in())
        work = compare(f"WSGI on {vendor}", user, count_queries, "queries")
        for others in (0, 299):
            with_schools([*(f"sample{n}:{n}" for n in range(others)), "sandbox:1"], work)
        # Turn persistent connections off, because under ASGI each request has its own thread.
        connection.settings_dict["CONN_MAX_AGE"] = 0
        with asyncio.Runner() as loop:
            compare(f"ASGI on {vendor}", user, count_hops, "thread hops", loop)
        assert not sandbox.calls


if __name__ == "__main__":
    main(sys.argv[1])
