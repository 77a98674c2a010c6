"""The app works when django-cacheops caches every query for users."""

import pytest
from django.contrib.auth.models import User

from schoolsoft_auth.models import SchoolSoftAccount

from ...tools import log_in, refuse_refresh, who

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize("user_fixture", ["student", "linked"])
@pytest.mark.parametrize("how", ["is refused", "is disconnected"])
def test_a_cached_user_does_not_outlive_their_account(
    request, client, schoolsoft, django_assert_num_queries, user_fixture, how
):
    user = request.getfixturevalue(user_fixture)
    assert who(client) == user.username
    User.objects.get(pk=user.pk)
    with django_assert_num_queries(0):  # This shows that the query is cached.
        User.objects.get(pk=user.pk)
    if how == "is refused":
        refuse_refresh(schoolsoft, user)
    else:
        SchoolSoftAccount.objects.get().disconnect()
    assert who(client) == "AnonymousUser"


@pytest.mark.parametrize("user_fixture", ["student", "linked"])
def test_a_new_sign_in_is_not_refused_by_the_cache(request, client, schoolsoft, user_fixture):
    refuse_refresh(schoolsoft, request.getfixturevalue(user_fixture))
    assert who(client) == "AnonymousUser"
    log_in(client)
    assert who(client) == User.objects.get().username
