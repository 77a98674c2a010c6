import base64

import pytest
from django.urls import path
from rest_framework.authentication import BasicAuthentication
from rest_framework.decorators import api_view, authentication_classes
from rest_framework.exceptions import NotFound
from rest_framework.response import Response
from rest_framework.views import APIView

from schoolsoft_auth.client import client_for
from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.mixins import SchoolSoftRequiredMixin

pytestmark = pytest.mark.urls(__name__)
BASIC = {"Authorization": "Basic " + base64.b64encode(b"sandbox-student-1002:own").decode()}


@api_view()
@authentication_classes([BasicAuthentication])
@schoolsoft_required
def function(request):
    return Response(request.schoolsoft.account.subject)


class Class(SchoolSoftRequiredMixin, APIView):
    authentication_classes = [BasicAuthentication]

    def get(self, request):
        if "missing" in request.query_params:
            raise NotFound
        return Response(request.schoolsoft.account.subject)


urlpatterns = [path("function/", function), path("class/", Class.as_view())]


@pytest.fixture
def sibling(schoolsoft):
    user = schoolsoft.sign_in(username="sibling")
    user.set_password("own")
    user.save()
    return user


@pytest.mark.parametrize("url", ["/function/", "/class/"])
def test_the_client_follows_rest_frameworks_user(client, schoolsoft, student, sibling, url):
    # The session cookie is the student's, and the view does not honour it.
    assert client.get(url, headers=BASIC).json() == "1002"
    response = client.get(url)
    assert (response.status_code, response.json()) == (401, {"error": "reauthentication_required"})
    schoolsoft.expire_token(sibling)
    schoolsoft.outage()
    response = client.get(url, headers=BASIC)
    assert (response.status_code, response.json()) == (503, {"error": "schoolsoft_unavailable"})


@pytest.mark.django_db(transaction=True)
def test_rest_frameworks_own_rollback_keeps_the_rotated_token(
    client, schoolsoft, sibling, atomic_requests
):
    schoolsoft.expire_token(sibling)
    assert client.get("/class/?missing", headers=BASIC).status_code == 404
    assert client_for(sibling).refresh()
