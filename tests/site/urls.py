from contextlib import suppress

from django.contrib import admin
from django.contrib.auth import authenticate, get_user_model, login, update_session_auth_hash
from django.contrib.auth.decorators import login_required, permission_required
from django.contrib.auth.views import LoginView
from django.db import transaction
from django.http import HttpResponse, JsonResponse
from django.urls import include, path
from django.views.generic import View

from schoolsoft_auth.decorators import schoolsoft_required
from schoolsoft_auth.exceptions import SchoolSoftError
from schoolsoft_auth.mixins import SchoolSoftRequiredMixin
from schoolsoft_auth.oauth2.client import connection_for

LESSONS = "rest-api/student/calendar/lessons/week/12"
LUNCH = "eva/api/v1/schools/1/lunchmenu/12"


def client_of(request):
    provider = request.GET.get("provider")
    return connection_for(request.user, provider) if provider else request.schoolsoft


def who(request):
    return HttpResponse(str(request.user))


async def awho(request):
    return HttpResponse(str(await request.auser()))


def token(request):
    return HttpResponse(client_of(request).token())


@transaction.non_atomic_requests
async def atoken(request):
    return HttpResponse(await client_of(request).atoken())


def cookies(request):
    return HttpResponse(request.schoolsoft.cookies()["JSESSIONID"])


def lessons(request):
    return JsonResponse(request.schoolsoft.web.get(LESSONS).json(), safe=False)


@transaction.non_atomic_requests
async def alessons(request):
    return JsonResponse((await request.schoolsoft.web.aget(LESSONS)).json(), safe=False)


def lunch(request):
    return JsonResponse(request.schoolsoft.api.get(LUNCH).json(), safe=False)


def crash(request):
    request.user.first_name = "Rolled back"
    request.user.save()
    client_of(request).token()
    raise ZeroDivisionError


def swallow(request):
    with suppress(SchoolSoftError):
        request.schoolsoft.token()
    request.user.save()
    return HttpResponse()


@transaction.non_atomic_requests
async def aswallow(request):
    with suppress(SchoolSoftError):
        await request.schoolsoft.arefresh()
    return HttpResponse(request.schoolsoft.account.status)


def set_password(request):
    request.user.set_password("local-password")
    request.user.save()
    update_session_auth_hash(request, request.user)
    return HttpResponse()


def wizard(request):
    """Pass login() a reloaded copy of the user, as a two-step login does."""
    first = authenticate(request, **request.POST.dict())
    login(request, get_user_model().objects.get(pk=first.pk), first.backend)
    return HttpResponse()


class Lessons(SchoolSoftRequiredMixin, View):
    schoolsoft_cookies = True

    def get(self, request):
        return lessons(request)


class AsyncLessons(SchoolSoftRequiredMixin, View):
    async def get(self, request):
        return await alessons(request)


without_login = [
    path("free/", lambda request: HttpResponse("free")),
    path("who/", who),
    path("awho/", awho),
    path("plain/", login_required(who)),
    path("forbidden/", permission_required("auth.view_user")(who)),
    path("has-account/", lambda request: JsonResponse(bool(request.schoolsoft), safe=False)),
    path("token/", schoolsoft_required(token)),
    path("atoken/", schoolsoft_required(atoken)),
    path("cookies/", schoolsoft_required(cookies=True)(cookies)),
    path("lessons/", schoolsoft_required(cookies=True)(lessons)),
    path("alessons/", schoolsoft_required(cookies=True)(alessons)),
    path("lunch/", schoolsoft_required(lunch)),
    path("crash/", schoolsoft_required(crash)),
    path("class/", Lessons.as_view()),
    path("aclass/", AsyncLessons.as_view()),
    path("unmarked/token/", token),
    path("unmarked/atoken/", atoken),
    path("unmarked/crash/", crash),
    path("unmarked/swallow/", swallow),
    path("aswallow/", schoolsoft_required(aswallow)),
    path("set-password/", set_password),
    path("wizard/", wizard),
    path("stock/", LoginView.as_view(template_name="admin/login.html")),
    path("admin/", admin.site.urls),
]
urlpatterns = [
    *without_login,
    path("accounts/", include("schoolsoft_auth.urls")),
    path("api/", include("schoolsoft_auth.api.urls")),
    path("connections/", include("schoolsoft_auth.oauth2.urls")),
]
