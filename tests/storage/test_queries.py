import pytest
from django.contrib.auth.models import User

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.models import SchoolSoftAccount


@pytest.mark.parametrize("use_tz", [True, False])
def test_the_precompiled_queries_read_what_the_orm_reads(schoolsoft, settings, use_tz):
    settings.USE_TZ = use_tz
    user = schoolsoft.sign_in(username="guardian")
    for ours, orms in [
        (SchoolSoftAccount.for_user(user), SchoolSoftAccount.objects.get()),
        (SchoolSoftBackend().get_user(user.pk), User.objects.get()),
    ]:
        assert not ours.get_deferred_fields()
        for field in ours._meta.fields:
            assert repr(field.value_from_object(ours)) == repr(field.value_from_object(orms))
