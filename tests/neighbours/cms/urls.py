from django.urls import include, path

from ...manual import recipe
from ...site.urls import without_login

urlpatterns = [*without_login, path("api/", include("schoolsoft_auth.api.urls"))]
exec(recipe("Wagtail"))
