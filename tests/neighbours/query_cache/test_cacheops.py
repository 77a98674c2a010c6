"""With django-cacheops keeping every query for users."""

import pytest
from django.contrib.auth.models import User

from schoolsoft_auth.models import SchoolSoftAccount

from ...tools import kill, log_in, who

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("kind", ["student", "linked"])
@pytest.mark.parametrize("how", ["dies", "is disconnected"])
def test_a_cached_user_does_not_outlive_their_account(
    request, client, schoolsoft, django_assert_num_queries, kind, how
):
    user = request.getfixturevalue(kind)
    assert who(client) == user.username
    User.objects.get(pk=user.pk)
    with django_assert_num_queries(0):  # The cache is at work.
        User.objects.get(pk=user.pk)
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
