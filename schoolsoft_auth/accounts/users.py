"""Create, update and look up Django users, whatever user model the site has."""

import re
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.base_user import AbstractBaseUser
from django.contrib.auth.models import AnonymousUser
from django.core.exceptions import ValidationError
from django.db import connections, models
from django.db.models import Q
from django.utils import timezone
from django.utils.crypto import get_random_string

from ..authv2.replies import Identity
from ..models import SchoolSoftAccount

AnyUser = AbstractBaseUser | AnonymousUser
# The ending of generated e-mail addresses. RFC 2606 reserves .invalid, so no mail is delivered.
INVALID_DOMAIN = "@schoolsoft.invalid"


def all_users() -> models.QuerySet[Any]:
    """Return all users from the primary database, including any that the default manager hides."""
    return get_user_model()._base_manager.using(SchoolSoftAccount.rows().db)


def lock_user(pk: object) -> None:
    """Lock a user's row until the current transaction ends.

    Code that writes both a user and their account must call this first. Always locking the user
    before the account prevents a deadlock with a view that has already saved the user.
    """
    # Use an UPDATE rather than select_for_update(), which does nothing on SQLite.
    all_users().filter(pk=pk).update(password=models.F("password"))


def create_user(identity: Identity) -> Any:
    """Create and return a user with a unique username, an unusable password and no permissions."""
    user = get_user_model()()
    for field in _unique_name_fields():
        readable = f"{identity.school}-{identity.role}-{identity.subject}"
        suffix = INVALID_DOMAIN if _is_email_field(field) else ""
        length = min(24, (field.max_length or 255) - len(suffix))
        if not _set_if_valid(user, field, readable + suffix):
            setattr(
                user, field.name, get_random_string(length, "abcdefghijkmnpqrstuvwxyz") + suffix
            )
    user.set_unusable_password()
    user.save()
    return user


def copy_profile(user: Any, identity: Identity) -> None:
    """Copy the name and e-mail address from SchoolSoft to the user, and save the user.

    A long name is truncated. A value is skipped if the user model has no field for it, if it is
    invalid, or if it must be unique and another user has it.
    """
    fields = _text_fields()
    values = {"first_name": identity.first_name, "last_name": identity.last_name}
    if "first_name" not in fields:
        values["name"] = f"{identity.first_name} {identity.last_name}".strip()
    values = {
        name: text[: fields[name].max_length] for name, text in values.items() if name in fields
    }
    values[user.get_email_field_name()] = identity.email
    changed = [
        name
        for name, value in values.items()
        if name in fields
        and name != user.USERNAME_FIELD
        and _set_if_valid(user, fields[name], value)
    ]
    user.save(update_fields=changed)


def full_name(user: Any) -> str:
    """Return the user's full name, or "" if they have none."""
    fields = _text_fields()
    if "first_name" not in fields and "name" in fields:
        return str(user.name or "")
    # AbstractUser.get_full_name() returns "None None" if a subclass has removed both name fields.
    return str(getattr(user, "get_full_name", str)()).replace("None None", "")


def display_name(user: Any) -> str:
    """Return the user's full name, or `str(user)` if they have none."""
    return full_name(user) or str(user)


def update_last_login(user: AbstractBaseUser) -> None:
    """Set `last_login` to now, if the user model has that field.

    `schoolsoft_refresh --forget-after` relies on the field. Django's login() sets it too, but
    token-based views call only authenticate().
    """
    if any(field.name == "last_login" for field in user._meta.concrete_fields):
        all_users().filter(pk=user.pk).update(last_login=timezone.now())


def has_local_password(user: AbstractBaseUser) -> bool:
    """Return whether the user has a password on this site.

    An empty password does not count, because nobody can sign in with it. create() and bulk_create()
    leave the field empty, and Django's has_usable_password() returns True for that.
    """
    return bool(user.password) and user.has_usable_password()


def is_hidden(user: AbstractBaseUser) -> bool:
    """Return whether the default manager hides the user, as it may after a soft delete."""
    return not _visible_users().filter(pk=user.pk).exists()


def is_local_user(typed: str) -> bool:
    """Return whether `typed` is the username or e-mail of a user with a local password.

    The comparison ignores case.
    """
    model = get_user_model()
    users = _visible_users()
    name = model.normalize_username(typed.strip())
    if connections[users.db].vendor == "sqlite" and not name.isascii():
        # SQLite's iexact ignores case for ASCII letters only, so use a regular expression.
        lookup = "iregex"
        values = {f"^{re.escape(name)}$"}
    else:
        lookup = "iexact"
        values = {name, name.lower()}
    names = {model.USERNAME_FIELD} | ({model.get_email_field_name()} & set(_text_fields()))
    match = Q()
    for field in names:
        for value in values:
            match |= Q(**{f"{field}__{lookup}": value})
    return any(map(has_local_password, users.filter(match)))


def unfillable_fields() -> list[str]:
    """Return the names of required fields on the user model that create_user() cannot fill."""
    model = get_user_model()
    filled = {"password", "first_name", "last_name", model.get_email_field_name()}
    filled.update(field.name for field in _unique_name_fields())
    fields = _text_fields()
    if "first_name" not in fields and "name" in fields and not fields["name"].unique:
        filled.add("name")
    return [
        field.name
        for field in model._meta.concrete_fields
        if field.name not in filled
        and not (field.auto_created or field.null or field.has_default() or field.has_db_default())
        and not any(
            getattr(field, flag, False) for flag in ("auto_now", "auto_now_add", "db_returning")
        )
        and (field.unique or field.name in model.REQUIRED_FIELDS or not field.empty_strings_allowed)
    ]


def _visible_users() -> models.QuerySet[Any]:
    return get_user_model()._default_manager.using(all_users().db)


def _is_unique(field: Any, *, for_empty: bool) -> bool:
    """Return whether the field is unique, alone or as part of a unique constraint.

    With `for_empty`, return whether uniqueness also applies to an empty value. A constraint whose
    condition mentions the field, such as `~Q(email="")`, is assumed to let several users leave the
    field empty.
    """
    meta = field.model._meta
    names = {name for group in meta.unique_together for name in group}
    for constraint in meta.constraints:
        if isinstance(constraint, models.UniqueConstraint):
            mentioned = getattr(constraint.condition, "referenced_base_fields", ())
            if not (for_empty and field.name in mentioned):
                names.update(constraint.fields, *map(_field_names, constraint.expressions))
    return bool(field.unique) or field.name in names


def _field_names(expression: Any) -> list[str]:
    """Return the names of the fields in an expression such as Lower("email")."""
    if isinstance(expression, models.F):
        return [expression.name]  # type: ignore[attr-defined]
    parts: list[Any] = getattr(expression, "get_source_expressions", list)()
    return [name for part in parts for name in _field_names(part)]


def _text_fields() -> dict[str, Any]:
    fields = get_user_model()._meta.concrete_fields
    return {f.name: f for f in fields if isinstance(f, models.CharField | models.TextField)}


def _unique_name_fields() -> list[Any]:
    """Return the username field, and any e-mail field that is unique and cannot be null."""
    model = get_user_model()
    return [
        field
        for name, field in _text_fields().items()
        if name == model.USERNAME_FIELD
        or (_is_email_field(field) and _is_unique(field, for_empty=True) and not field.null)
    ]


def _is_email_field(field: Any) -> bool:
    is_named = field.name == get_user_model().get_email_field_name()
    return is_named or isinstance(field, models.EmailField)


def _set_if_valid(user: Any, field: Any, value: str) -> bool:
    """Set the field and return True if the value is new, valid and not taken by another user."""
    if not value or value == getattr(user, field.name):
        return False
    try:
        field.run_validators(value)
    except ValidationError:
        return False
    is_unique_email = _is_email_field(field) and _is_unique(field, for_empty=False)
    if field.unique or is_unique_email or field.name == user.USERNAME_FIELD:
        # Ignore case, because a constraint such as UniqueConstraint(Lower("email")) does.
        if all_users().filter(**{f"{field.name}__iexact": value}).exclude(pk=user.pk).exists():
            return False
    setattr(user, field.name, value)
    return True
