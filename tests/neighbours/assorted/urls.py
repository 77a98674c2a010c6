from django.urls import include, path

from ...manual import recipe

exec(recipe("Admin themes") + recipe("Impersonation"))

urlpatterns = [path("hijack/", include("hijack.urls")), path("", include("tests.site.urls"))]
