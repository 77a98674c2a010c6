"""Fit a SchoolSoft identity into whatever user model the site has."""

from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.db import models
from django.utils.crypto import get_random_string

from ..authv2.replies import Identity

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


def is_local(username: str) -> bool:
    """Whether a local user with a password of their own goes by this name, in any capitals."""
    model = get_user_model()
    lookup = {f"{model.USERNAME_FIELD}__iexact": model.normalize_username(username.strip())}
    return any(user.has_usable_password() for user in model._default_manager.filter(**lookup))


def unfillable_fields() -> list[str]:
    """Name the fields that create() would have to leave without a value that they need."""
    model = get_user_model()
    filled = {"password", "first_name", "last_name", model.get_email_field_name()}
    filled.update(field.name for field in _unique_names())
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
