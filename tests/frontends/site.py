"""A site with a base template of its own, which can load htmx, Turbo or a service worker."""

from django.http import HttpResponse
from django.shortcuts import render
from django.urls import path

from schoolsoft_auth.decorators import schoolsoft_required

from ..site import urls
from ..tools import ROOT

NODE_MODULES = ROOT / ".frontends/node_modules"
LIBRARIES = {
    "htmx2": "htmx2/dist/htmx.min.js",
    "htmx4": "htmx4/dist/htmx.min.js",
    "htmx4-history-cache": "htmx4/dist/ext/hx-history-cache.min.js",
    "turbo": "@hotwired/turbo/dist/turbo.es2017-umd.js",
}
OWN_BASE = {"schoolsoft_auth/base.html": '{% extends "base.html" %}'}
TEMPLATES = {
    "base.html": """<!DOCTYPE html>
        <html lang="en">
        <head>
          <title>{% block title %}{% endblock %}</title>
          {% include "head.html" %}{% block head %}{% endblock %}
        </head>
        <body hx-boost="true" hx-boost:inherited="true">
          <nav>
            <a id="home" href="/home/">Home</a>
            <a id="marked" href="/marked/">Marked</a>
            <a id="provider" href="/unmarked/token/?provider=sample">Provider</a>
            <a id="login" href="/accounts/login/?next=/marked/">Login</a>
            <a id="account" href="/accounts/account/">Account</a>
          </nav>
          {% include "frame.html" %}
          {% block content %}{% endblock %}
        </body>
        </html>""",
    "head.html": "",
    "frame.html": "",
    "home.html": '{% extends "base.html" %}{% block content %}The home page{% endblock %}',
    "marked.html": '{% extends "base.html" %}{% block content %}Lunch for {{ user }}{% endblock %}',
}
# The history caches are off, so that Back asks the server. The script counts full page loads, and
# notes if an error's JSON is ever in the page.
HEAD_WITH_LIBRARY = """
    <meta name="htmx-config" content='{"historyCacheSize": 0}'>
    <meta name="turbo-cache-control" content="no-cache">
    <meta name="turbo-prefetch" content="false">
    <script src="/libraries/LIBRARY.js"></script>
    <script>
      sessionStorage.loads = Number(sessionStorage.loads ?? 0) + 1;
      new MutationObserver(() => {
        if (document.body?.textContent.includes('{"error"')) sessionStorage.sawJson = true;
      }).observe(document, {childList: true, subtree: true});
    </script>"""
WORKER = """
    addEventListener("fetch", (event) => {
      event.respondWith(fetch(event.request, {signal: new AbortController().signal}));
    });"""


@schoolsoft_required
def marked(request):
    urls.lunch(request)
    return render(request, "marked.html")


def script(source):
    return HttpResponse(source, "text/javascript", headers={"Cache-Control": "max-age=600"})


def library(request, name):
    return script((NODE_MODULES / LIBRARIES[name]).read_bytes())


urlpatterns = [
    path("home/", lambda request: render(request, "home.html")),
    path("marked/", marked),
    path("libraries/<name>.js", library),
    # The worker controls only this folder, so it cannot affect another test.
    path("worker/script.js", lambda request: script(WORKER)),
    path("worker/marked/", marked),
    *urls.urlpatterns,
]
