"""With django-cacheops keeping every query for users."""

import pytest
from django.contrib.auth.models import User

from schoolsoft_auth.models import SchoolSoftAccount

from ...tools import kill, log_in, queries, who

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("kind", ["student", "linked"])
@pytest.mark.parametrize("how", ["dies", "is disconnected"])
def test_a_cached_user_does_not_outlive_their_account(request, client, schoolsoft, kind, how):
    user = request.getfixturevalue(kind)
    assert who(client) == user.username
    assert queries(client.get, "/plain/") == 1, "The user should have come from the cache."
    if how == "dies":
        kill(schoolsoft, user)
    else:
        SchoolSoftAccount.objects.get().disconnect()
    assert who(client) == "AnonymousUser"


@pytest.mark.parametrize("kind", ["student", "linked"])
def test_a_new_sign_in_is_not_refused_by_the_cache(request, client, schoolsoft, kind):
    kill(schoolsoft, request.getfixturevalue(kind))
    assert who(client) == "AnonymousUser"
    log_in(client)
    assert who(client) == User.objects.get().username
