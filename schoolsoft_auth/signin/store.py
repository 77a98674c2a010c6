"""Save a successful sign-in: find or create the Django user, and store the account and tokens."""

import dataclasses
from typing import Any, NamedTuple, Protocol

from django.db import IntegrityError, transaction
from django.http import HttpRequest
from django.utils.translation import gettext as _

from .. import signals
from ..accounts import groups, profile, sessions, users
from ..authv2.replies import Identity
from ..conf import conf
from ..exceptions import (
    AlreadyConnected,
    Inactive,
    NoAllowedChild,
    NotAllowed,
    SchoolNotAllowed,
    SecondFactorRequired,
)
from ..grants import Lifecycle, nonce
from ..models import Role, SchoolSoftAccount, allowed_children
from ..schools import School
from .flow import SignInResult


class Backend(Protocol):
    """The methods of SchoolSoftBackend that this module calls. A site can override them."""

    def get_or_create_user(self, identity: Identity) -> Any:
        """Return the Django user for an identity that has no account yet."""

    def update_user(self, user: Any, identity: Identity) -> None:
        """Copy the name and e-mail address from SchoolSoft to the user."""

    def user_can_authenticate(self, user: Any) -> bool:
        """Return False if the user is inactive."""

    def is_way_in(self, account: SchoolSoftAccount) -> bool:
        """Return False if signing in through this account would bypass a second factor."""


class Saved(NamedTuple):
    """The account that a sign-in has saved, and what the sign-in has changed."""

    account: SchoolSoftAccount
    created: bool
    ended_sessions: bool
    changed_children: bool


def save_sign_in(
    request: HttpRequest | None,
    result: SignInResult,
    backend: Backend,
    link_to: Any,
    signed_in_user: Any,
) -> SchoolSoftAccount:
    """Save the user and the account in one transaction, and return the account.

    `link_to` is an existing user to attach the account to, or None. `signed_in_user` is the user
    who is already logged in, if any. That user may get new tokens even if they have a second
    factor, which would otherwise block the sign-in.

    Raise NotAllowed, saving no tokens, if the site does not let this person in. A new user who is
    inactive is kept, with an account without tokens, so that an administrator can activate them.
    """
    identity = _check_allowed(result.identity)
    # An ending's receivers may have failed, or been rolled back. Give them another chance now,
    # because whatever they have missed would work again with the new tokens.
    existing = SchoolSoftAccount.rows().filter(**_identity_fields(identity))
    ended = existing.exclude(state=Lifecycle.ACTIVE).select_related("user").first()
    if ended and not _has_never_had_tokens(ended):
        signals.send_signal(signals.sessions_ended, ended)
    try:
        saved = _save(result, identity, backend, link_to, signed_in_user)
    except IntegrityError:
        # A concurrent first sign-in has just created the same account. Try again, to update it.
        saved = _save(result, identity, backend, link_to, signed_in_user)
    if saved is None:
        raise Inactive
    account = saved.account
    if saved.ended_sessions and not ended:
        signals.send_signal(signals.sessions_ended, account)
    if saved.changed_children:
        signals.send_signal(signals.children_changed, account)
    signals.send_signal(signals.account_connected, account, request=request, created=saved.created)
    return account


def _check_allowed(identity: Identity) -> Identity:
    """Return the identity, or raise SchoolNotAllowed if the person's school is not allowed.

    SCHOOLSOFT_SCHOOLS lists the allowed schools. A guardian needs at least one child at such a
    school. Children at other schools are left out of the returned identity.
    """
    if identity.role == Role.GUARDIAN:
        if children := allowed_children(identity.school, identity.children):
            return dataclasses.replace(
                identity, org_id=children[0].org_id, children=tuple(children)
            )
    elif School(identity.school, identity.org_id) in conf.SCHOOLS:
        return identity
    # The person may have an account from before they changed schools. Save the new school on it, so
    # that their existing sessions stop working.
    for account in SchoolSoftAccount.rows().filter(**_identity_fields(identity)):
        profile.save_profile(account, identity)
    if identity.role == Role.STUDENT:
        raise SchoolNotAllowed
    if identity.children:
        raise NoAllowedChild
    raise SchoolNotAllowed(_("SchoolSoft lists no children for you. Ask the school to add them."))


def _identity_fields(identity: Identity) -> dict[str, str]:
    return {"school": identity.school, "role": identity.role, "subject": identity.subject}


def _save(
    result: SignInResult, identity: Identity, backend: Backend, link_to: Any, signed_in_user: Any
) -> Saved | None:
    """Create or update the account, in one transaction. Return None if a new user is inactive."""
    row = SchoolSoftAccount.rows().filter(**_identity_fields(identity))
    user_id = row.values_list("user", flat=True).first()
    with transaction.atomic(using=row.db):
        users.lock_user(user_id)
        # Lock the account's row by updating it. If another sign-in created the row after `user_id`
        # was read, the update matches nothing. account.save() below then raises IntegrityError for
        # the duplicate, and the caller tries again.
        created = not row.filter(user=user_id).update(revision=nonce())
        if created:
            account = _new_account(identity, backend, link_to)
        else:
            account = row.select_related("user").get()
        is_own_account = account.user == (link_to or signed_in_user)
        if link_to is not None and not is_own_account:
            raise NotAllowed(
                _(
                    "That SchoolSoft account already belongs to another user here. "
                    "Ask the site's administrator to remove it from that user."
                )
            )
        if not backend.user_can_authenticate(account.user):
            if not created:
                raise Inactive
            _save_without_tokens(account, identity, backend)
            return None
        created = created or _has_never_had_tokens(account)
        may_sign_in = backend.is_way_in(account)
        if not (may_sign_in or is_own_account):
            raise SecondFactorRequired
        ends_sessions = not created and _may_have_lost_access(account)
        if created or ends_sessions:
            # A session is valid only while it holds the account's `session_stamp`. Change the
            # value, so that sessions from before this sign-in do not start working again.
            account.session_stamp = nonce()
            if may_sign_in:
                sessions.invalidate_sessions(account.user)
        children_before = account.children_json
        _set_fields(account, result)
        account.save(using=row.db)
        backend.update_user(account.user, identity)
        if users.is_hidden(account.user):  # The default manager excludes this user.
            raise Inactive
        groups.sync_groups(account)
        users.update_last_login(account.user)
    return Saved(account, created, ends_sessions, account.children_json != children_before)


def _save_without_tokens(account: SchoolSoftAccount, identity: Identity, backend: Backend) -> None:
    """Save who a new, inactive user is, so that their next sign-in finds the same user."""
    account.state = Lifecycle.DEAD
    account.org_id = identity.org_id
    account.school_name = identity.school_name[:100]
    account.save(using=account.rows().db)
    backend.update_user(account.user, identity)


def _has_never_had_tokens(account: SchoolSoftAccount) -> bool:
    return not account.is_active and account.lifetime is None


def _new_account(identity: Identity, backend: Backend, link_to: Any) -> SchoolSoftAccount:
    """Return an unsaved account for `link_to`, or else for the user that the backend returns.

    Raise NotAllowed if the backend returns None, or if the user has another SchoolSoft account.
    """
    user = link_to or backend.get_or_create_user(identity)
    fields = _identity_fields(identity)
    if user is None:
        raise NotAllowed
    users.lock_user(user.pk)
    if previous := SchoolSoftAccount.rows().filter(user=user.pk).exclude(**fields).first():
        if link_to is None or not previous.is_replaceable:
            raise AlreadyConnected
        if previous.is_active:
            # This sends account_disconnected, and deletes the old account's row.
            previous.disconnect()
        else:
            previous.delete()
    return SchoolSoftAccount(**fields, user=user, is_link=link_to is not None)


def _may_have_lost_access(account: SchoolSoftAccount) -> bool:
    """Return whether the account has no tokens, or the settings now forbid its school or role.

    A refresh token in doubt counts too. It may be dead because its owner has changed their password
    to shut someone out, and that person's session must not get the new token.
    """
    if not account.is_active or (account.refresh_token and account.in_doubt_since):
        return True
    return account.is_readable and not account.allowed_schools


def _set_fields(account: SchoolSoftAccount, result: SignInResult) -> None:
    fields = account.token_fields(result.tokens) | profile.profile_fields(account, result.identity)
    # A sign-in does not show that refreshing works, so health.py must still see when it last was
    # refused or unclear. It recognises a sign-in by the equal times. The newer `refreshed_at` ends
    # the doubt itself.
    fields["facts_at"] = fields["refreshed_at"]
    if account.state == Lifecycle.DEAD or (account.refresh_token and account.in_doubt_since):
        fields["doubted_at"] = account.last_error_at or account.doubted_at
    elif account.refresh_token:
        fields["doubted_at"] = account.doubted_at
    if not result.tokens.refresh_token and _has_unspent_refresh_token(account):
        del fields["refresh_token"]
    for name, value in fields.items():
        setattr(account, name, value)
    account.dialect = result.dialect
    account.cookies_json = ""
    if result.cookies:
        account.cookies_json = account.cookies_json_with(None, result.cookies)


def _has_unspent_refresh_token(account: SchoolSoftAccount) -> bool:
    """Return whether the stored refresh token is worth keeping if a sign-in gives no new one.

    It is not if a refresh has failed or is under way, because that may have spent the token.
    """
    may_be_spent = account.last_error or account.in_doubt_since or account.lease_until
    return bool(account.refresh_token) and not may_be_spent
