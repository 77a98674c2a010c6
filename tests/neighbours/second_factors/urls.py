from django.contrib.auth.decorators import user_passes_test
from django.urls import include, path
from django_otp.decorators import otp_required

from ...manual import recipe
from ...site.urls import awho, who, without_login

urlpatterns = [
    *without_login,
    path("api/", include("schoolsoft_auth.api.urls")),
    path("verified/", otp_required(who)),
    path("averified/", user_passes_test(lambda user: user.is_verified())(awho)),
]
exec(recipe("django-allauth") + recipe("django-allauth", 1))
