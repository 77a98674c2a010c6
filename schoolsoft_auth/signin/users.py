"""Fit a SchoolSoft identity into whatever user model the site has."""

import re
from typing import Any

from django.contrib.auth import get_user_model
from django.contrib.auth.base_user import AbstractBaseUser
from django.core.exceptions import ValidationError
from django.db import connections, models
from django.db.models import Q
from django.utils import timezone
from django.utils.crypto import get_random_string

from ..authv2.replies import Identity
from ..models import all_users

# Reserved by RFC 2606: mail to it goes nowhere.
NO_MAIL = "@schoolsoft.invalid"


def create(identity: Identity) -> Any:
    """Make a user with no rights, no usable password, and a name that nobody else has."""
    user = get_user_model()()
    for field in _unique_names():
        readable = f"{identity.school}-{identity.role}-{identity.subject}"
        suffix = NO_MAIL if _is_address(field) else ""
        length = min(24, (field.max_length or 255) - len(suffix))
        if not _offer(user, field, readable + suffix):
            setattr(
                user, field.name, get_random_string(length, "abcdefghijkmnpqrstuvwxyz") + suffix
            )
    user.set_unusable_password()
    user.save()
    return user


def copy_profile(user: Any, identity: Identity) -> None:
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
        if name in fields and name != user.USERNAME_FIELD and _offer(user, fields[name], value)
    ]
    user.save(update_fields=changed)


def full_name(user: Any) -> str:
    fields = _text_fields()
    if "first_name" not in fields and "name" in fields:
        return str(user.name or "")
    # A model that has taken the two names away may still inherit the method that joins them.
    return str(getattr(user, "get_full_name", str)()).replace("None None", "")


def display_name(user: Any) -> str:
    return full_name(user) or str(user)


def note_sign_in(user: AbstractBaseUser) -> None:
    """For --forget-after. Token views call authenticate(), and never login(), which would do it."""
    if any(field.name == "last_login" for field in user._meta.concrete_fields):
        all_users().filter(pk=user.pk).update(last_login=timezone.now())


def is_local(typed: str) -> bool:
    """Whether a local user with a password has this name or e-mail address, in any capitals."""
    model = get_user_model()
    users, name = model._default_manager.all(), model.normalize_username(typed.strip())
    if connections[users.db].vendor == "sqlite" and not name.isascii():
        lookup, values = "iregex", {f"^{re.escape(name)}$"}  # Its iexact knows ASCII capitals only.
    else:
        lookup, values = "iexact", {name, name.lower()}
    names = {model.USERNAME_FIELD} | ({model.get_email_field_name()} & set(_text_fields()))
    match = Q(*((f"{field}__{lookup}", v) for field in names for v in values), _connector=Q.OR)
    return any(user.has_usable_password() for user in users.filter(match))


def unfillable_fields() -> list[str]:
    """Name the fields that create() would have to leave without a value that they need."""
    model = get_user_model()
    filled = {"password", "first_name", "last_name", model.get_email_field_name()}
    filled.update(field.name for field in _unique_names())
    if "first_name" not in (fields := _text_fields()) and "name" in fields:
        filled.update([] if fields["name"].unique else ["name"])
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


def _text_fields() -> dict[str, Any]:
    fields = get_user_model()._meta.concrete_fields
    return {f.name: f for f in fields if isinstance(f, models.CharField | models.TextField)}


def _unique_names() -> list[Any]:
    """The username, and an e-mail address that two users could not both leave empty."""
    model = get_user_model()
    return [
        field
        for name, field in _text_fields().items()
        if name == model.USERNAME_FIELD or (_is_address(field) and field.unique and not field.null)
    ]


def _is_address(field: Any) -> bool:
    return isinstance(field, models.EmailField)


def _offer(user: Any, field: Any, value: str) -> bool:
    """Set the field if the value is new, valid, and not another user's. Return whether it was."""
    if not value or value == getattr(user, field.name):
        return False
    try:
        field.run_validators(value)
    except ValidationError:
        return False
    if field.unique or field.name == user.USERNAME_FIELD:
        if user._meta.base_manager.filter(**{field.name: value}).exists():
            return False
    setattr(user, field.name, value)
    return True
