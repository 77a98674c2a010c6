"""django-oauth-toolkit as an independent server. It prints its port, and approves everyone."""

import sys

import django
from django.conf import settings
from django.core.management import call_command
from django.core.servers import basehttp
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import include, path

urlpatterns = []


def as_owner(get_response):
    from django.contrib.auth.models import User

    def middleware(request):
        request.user = User.objects.get()
        return get_response(request)

    return middleware


if __name__ == "__main__":
    settings.configure(
        SECRET_KEY="for tests only",
        ALLOWED_HOSTS=["127.0.0.1"],
        ROOT_URLCONF="__main__",
        MIDDLEWARE=["__main__.as_owner"],
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": sys.argv[1]}},
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    )
    django.setup()
    from django.contrib.auth.models import User
    from oauth2_provider.decorators import protected_resource
    from oauth2_provider.models import Application

    call_command("migrate", verbosity=0)
    User.objects.create(username="sample")
    for client_type in ("confidential", "public"):
        Application.objects.create(
            client_id=client_type,
            client_secret="sample: secret+%",
            client_type=client_type,
            authorization_grant_type="authorization-code",
            redirect_uris="http://testserver/connections/sample/callback/",
            skip_authorization=True,
        )
    urlpatterns += [
        path("o/", include("oauth2_provider.urls")),
        path("write", protected_resource(["write"])(lambda request: JsonResponse({}))),
    ]
    options = {"threading": True, "on_bind": lambda port: print(port, flush=True)}
    basehttp.run("127.0.0.1", 0, get_wsgi_application(), **options)
