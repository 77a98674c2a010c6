import pickle

import pytest
from cryptography.fernet import Fernet
from django.core.exceptions import FieldError
from django.core.management import call_command
from django.db import connection, models, transaction
from django.db.models import Case, F, Value
from django.db.models.functions import Concat, Lower
from django.db.models.signals import post_delete, post_save, pre_save
from django.forms import modelform_factory
from django.test.utils import isolate_apps

from schoolsoft_auth.client import client_for
from schoolsoft_auth.exceptions import ReauthenticationRequired
from schoolsoft_auth.fields import EncryptedTextField
from schoolsoft_auth.models import SchoolSoftAccount
from schoolsoft_auth.oauth2.models import Connection
from schoolsoft_auth.storage import encryption

from .tools import connect, stored, who

STORED_BY_0_1 = (
    "gAAAAABrKR30gQ0jIzkhfsbJy2-iNsjMfL5fuLZFkQ00y_AMLS"
    "slFBzjtUwWy0sgVCTxtu_Gf54sbBrCC7zAOAAB2s55SyxcMg=="
)


def test_a_released_value_encrypted_under_secret_key_still_decrypts():
    assert encryption.decrypt(STORED_BY_0_1) == "åäö token"


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("form", ["json", "xml"])
def test_a_dump_holds_ciphertext_and_loads_again(grant_case, tmp_path, form):
    token, dump = grant_case.client().token(), tmp_path / f"dump.{form}"
    call_command(
        "dumpdata", "auth.user", "schoolsoft_auth", "schoolsoft_oauth2", format=form, output=dump
    )
    call_command("flush", interactive=False)
    call_command("loaddata", dump, verbosity=0)
    assert token not in dump.read_text()
    assert grant_case.client().token() == token != grant_case.client().refresh()


def test_the_wrong_key_loses_nothing(grant_case, client, settings):
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = right = [Fernet.generate_key()]
    token = grant_case.client().refresh()
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [Fernet.generate_key()]
    grant = grant_case.grant()
    assert (grant.status, grant.access_token) == ("unreadable", "")
    with pytest.raises(ReauthenticationRequired, match="ENCRYPTION_KEYS"):
        grant_case.client().refresh()
    grant.save()
    grant_case.model.objects.bulk_update([grant], ["access_token", "refresh_token"])
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = right
    assert grant_case.client().token() == token != grant_case.client().refresh()
    assert who(client) == grant_case.user.username


def test_derived_keys_go_on_decrypting(grant_case, settings):
    token = grant_case.client().token()
    settings.SECRET_KEY_FALLBACKS, settings.SECRET_KEY = [settings.SECRET_KEY], "another"
    settings.SCHOOLSOFT_ENCRYPTION_KEYS = [key := Fernet.generate_key().decode()]
    assert grant_case.client().token() == token
    new = grant_case.client().refresh()
    assert Fernet(key).decrypt(stored(grant_case.model, "access_token")[0][0]).decode() == new


def test_garbage_is_listed_deletable_and_repaired_by_a_sign_in(grant_case, admin_client):
    def spoil():
        with connection.cursor() as cursor:
            for field in grant_case.model._encrypted_fields():
                cursor.execute(f"UPDATE {grant_case.model._meta.db_table} SET {field} = 'skräp'")

    page = f"/admin/{grant_case.model._meta.app_label}/{grant_case.model._meta.model_name}/"
    spoil()
    assert "Unreadable" in admin_client.get(page).text
    grant_case.reauthorize()
    assert grant_case.grant().status == "valid"
    spoil()
    admin_client.post(f"{page}{grant_case.grant().pk}/delete/", {"post": "yes"})
    assert not grant_case.model.objects.exists()


def test_a_lookup_on_an_encrypted_field_raises_field_error(grant_case):
    for lookup in ("access_token", "access_token__startswith", "access_token__in"):
        with pytest.raises(FieldError):
            grant_case.model.objects.filter(**{lookup: "gAAAAA"})
    assert grant_case.model.objects.exclude(access_token="").count() == 1


def test_a_form_does_not_decrypt_what_is_typed_into_it():
    assert EncryptedTextField().clean(STORED_BY_0_1, None) == STORED_BY_0_1


def test_an_expression_is_encrypted_or_refused(grant_case):
    rows = grant_case.model.objects
    rows.update(access_token=Value("plain"))
    rows.update(refresh_token=F("access_token"))
    assert (grant_case.grant().access_token, grant_case.grant().refresh_token) == ("plain", "plain")
    for computed in (F("state"), Concat("access_token", Value("x")), Case(default=Value("x"))):
        with pytest.raises(FieldError), transaction.atomic():
            rows.update(access_token=computed)
    (grant := grant_case.grant()).access_token = "in bulk"
    rows.bulk_update([grant], ["access_token"])
    assert grant_case.grant().access_token == "in bulk"
    assert stored(grant_case.model, "access_token")[0][0].startswith("gAAAAA")


def test_save_and_delete_signals_show_no_secret_that_differs_from_the_row(grant_case):
    seen = []

    def audit(instance, **kwargs):
        row = grant_case.model.objects.filter(pk=instance.pk).first()
        seen.append(instance.refresh_token == (row.refresh_token if row else ""))

    for signal in (pre_save, post_save, post_delete):
        signal.connect(audit, grant_case.model)
    stale = grant_case.grant()
    grant_case.client().refresh()
    stale.save()
    grant_case.grant().delete()
    grant_case.reauthorize()
    for signal in (pre_save, post_save, post_delete):
        signal.disconnect(audit, grant_case.model)
    assert seen == [True] * 5


@pytest.mark.skipif(not hasattr(models, "FETCH_PEERS"), reason="needs Django 6.1")
def test_fields_that_fetch_peers_has_loaded_are_not_written_back(schoolsoft):
    """Hook: overriding `DeferredAttribute.fetch_many()`.

    Used in `saving` to tell a field that Django 6.1 has loaded from a changed one.
    """
    users = [schoolsoft.sign_in(username=name) for name in ("student", "sibling")]
    accounts = list(SchoolSoftAccount.objects.only("user").fetch_mode(models.FETCH_PEERS))
    assert all([accounts[0].refresh_token, accounts[0].revision, accounts[0].expires_at])
    for user in users:
        client_for(user).refresh()
    for account in accounts:
        account.school_name = "Changed"
        account.save()
    assert all(client_for(user).refresh() for user in users)
    assert set(SchoolSoftAccount.objects.values_list("school_name", flat=True)) == {"Changed"}


@pytest.mark.parametrize("fields", [None, ["access_token"], ["user"]])
def test_saving_a_stale_copy_does_not_bring_back_the_old_owner(grant_case, local_user, fields):
    stale = grant_case.grant()
    grant_case.model.objects.update(user=local_user)
    stale.save(update_fields=fields)
    assert grant_case.model.objects.get().user == local_user


def test_a_new_owner_is_saved_only_if_update_fields_allows_it(grant_case, local_user):
    grant = grant_case.grant()
    grant.user = local_user
    grant.save(update_fields=["access_token"])
    assert grant_case.model.objects.get().user == grant_case.user
    grant.save()
    assert grant_case.model.objects.get().user == local_user


def test_an_owner_that_was_reloaded_is_not_written_back(grant_case, local_user):
    stale = grant_case.grant()
    grant_case.model.objects.update(user=local_user)
    stale.refresh_from_db(fields=["user"])
    grant_case.model.objects.update(user=grant_case.user)
    stale.save()
    assert grant_case.model.objects.get().user == grant_case.user


@pytest.fixture(params=["loaded", "deferred", "reloaded", "pickled"])
def oauth_connection(request, client, provider, local_user):
    """A connection with a list in its `extras`, which is loaded in each possible way."""
    client.force_login(local_user)
    connect(client, provider)
    Connection.objects.update(extras={"notes": []})
    if request.param == "deferred":
        return Connection.objects.defer("extras").get()
    found = Connection.objects.get()
    if request.param == "reloaded":
        found.refresh_from_db()
    if request.param == "pickled":
        return pickle.loads(pickle.dumps(found))
    return found


def test_extras_that_were_changed_in_place_are_saved(oauth_connection):
    oauth_connection.extras["notes"].append("nested")
    oauth_connection.save()
    assert Connection.objects.get().extras == {"notes": ["nested"]}
    oauth_connection.extras["note"] = "x"
    oauth_connection.save()
    assert Connection.objects.get().extras == {"notes": ["nested"], "note": "x"}


def test_extras_that_were_only_read_are_not_written_back(oauth_connection):
    assert oauth_connection.extras == {"notes": []}
    Connection.objects.update(extras={"newer": 1})
    oauth_connection.save()
    assert Connection.objects.get().extras == {"newer": 1}


def note_model(meta=None, **options):
    with isolate_apps("schoolsoft_auth"):
        attributes = {
            "__module__": __name__,
            "Meta": type("Meta", (), {"app_label": "schoolsoft_auth", **(meta or {})}),
            "day": models.DateField(),
            "secret": EncryptedTextField(**options),
        }
        return type("Note", (models.Model,), attributes)


@pytest.mark.parametrize("null", [False, True])
@pytest.mark.parametrize("typed", ["", "new"])
def test_a_form_keeps_an_unreadable_value_unless_it_gets_a_new_one(null, typed):
    model = note_model(blank=True, null=null)
    field = model._meta.get_field("secret")
    note = model(secret=field.from_db_value("gAAAAA-under-a-lost-key"))
    form = modelform_factory(model, fields="__all__")(
        {"day": "2026-01-12", "secret": typed}, instance=note
    )
    stored = field.get_prep_value(form.save(commit=False).secret)
    assert (encryption.decrypt(stored) or stored) == (typed or "gAAAAA-under-a-lost-key")


@pytest.mark.parametrize(
    "options",
    [
        {"unique": True},
        {"primary_key": True},
        {"db_index": True},
        {"unique_for_month": "day"},
        {"db_default": "text"},
        {"meta": {"unique_together": [("day", "secret")]}},
        {"meta": {"constraints": [models.UniqueConstraint(fields=["secret"], name="one")]}},
        {"meta": {"indexes": [models.Index(fields=["-secret"], name="one")]}},
        {"meta": {"constraints": [models.UniqueConstraint(Lower("secret"), name="one")]}},
        {"meta": {"ordering": [F("secret").asc()]}},
        {"meta": {"ordering": [F("day").desc(), "-secret"]}},
    ],
)
def test_a_check_warns_of_an_option_that_cannot_work(options):
    field = note_model(**options)._meta.get_field("secret")
    assert [message.id for message in field.check()] == ["schoolsoft_auth.W018"]


def test_the_other_options_work():
    options = {"choices": [("a", "A")], "default": "a", "db_default": Value(""), "max_length": 1}
    note = note_model(db_column="other", null=True, **options)(day="2026-01-12")
    note.full_clean()
    assert (note._meta.get_field("secret").check(), note.get_secret_display()) == ([], "A")


def test_null_is_stored_as_null():
    assert EncryptedTextField(null=True).get_db_prep_save(None, connection) is None
