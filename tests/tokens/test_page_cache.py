"""A page that was made with someone's credentials is not served to anyone else."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from django.http import HttpResponse
from django.test import Client
from django.urls import path
from django.utils.decorators import method_decorator
from django.views.decorators.cache import cache_page
from rest_framework.response import Response
from rest_framework.views import APIView

from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.mixins import SchoolSoftRequiredMixin

from ..site import urls
from ..tools import LESSONS

pytestmark = pytest.mark.urls(__name__)


def group_of(client):
    return client.web.get(LESSONS).json()[0]["teachingGroup"]


def view(request):
    headers = {"Cache-Control": request.GET["header"]} if "header" in request.GET else {}
    return HttpResponse(group_of(request.schoolsoft), headers=headers)


def in_a_thread(request):
    bool(request.schoolsoft)  # Loaded here, since the thread cannot see this test's transaction.
    with ThreadPoolExecutor() as pool:
        return HttpResponse(pool.submit(group_of, request.schoolsoft).result())


class Unmarked(APIView):
    @method_decorator(cache_page(60))
    def get(self, request):
        return Response(group_of(request.schoolsoft))


class Marked(SchoolSoftRequiredMixin, APIView):
    @method_decorator(cache_page(60))
    def get(self, request):
        return view(request)


VIEWS = {
    "outside": cache_page(60)(schoolsoft_required(view)),
    "inside": schoolsoft_required(cache_page(60)(view)),
    "unmarked": cache_page(60)(view),
    "job": cache_page(60)(lambda request: HttpResponse(group_of(client_for(request.user)))),
    "thread": cache_page(60)(in_a_thread),
    "account": schoolsoft_required(
        cache_page(60)(lambda r: HttpResponse(r.schoolsoft.account.subject))
    ),
    "rest": Unmarked.as_view(),
    "marked-rest": Marked.as_view(),
}
urlpatterns = [*(path(name, view) for name, view in VIEWS.items()), *urls.urlpatterns]


@pytest.mark.parametrize("name", VIEWS)
@pytest.mark.parametrize("query", [{}, {"header": "max-age=60"}], ids=["no header", "its own"])
def test_cache_page_never_serves_one_pupils_page_to_another(get, schoolsoft, student, name, query):
    schoolsoft.sign_in(sibling := Client(), "sibling")
    assert "1001" in get(f"/{name}", query).text
    assert "1002" in sibling.get(f"/{name}", query).text
    assert "1001" not in Client().get(f"/{name}", query).text


def test_a_page_that_is_marked_public_is_stored(get, schoolsoft, student):
    for _ in range(2):
        assert "1001" in get("/outside", {"header": "public"}).text
    assert schoolsoft.steps() == ["data"]


def test_cache_control_defaults_to_private_when_credentials_are_used(get, student):
    assert (
        get("/lessons/")["Cache-Control"]
        == get("/alessons/")["Cache-Control"]
        == "private, no-store"
    )
    assert get("/outside", {"header": "max-age=5"})["Cache-Control"] == "max-age=5"
    assert "Cache-Control" not in get("/has-account/")
