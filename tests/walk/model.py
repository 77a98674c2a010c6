"""A small model of what the site should do, written from the docs. It imports nothing of the app.

The walk tells the model what happened, and then compares the site with it. A `person` is one of the
sandbox's people, a `user` is the primary key of a Django user, and a school is an org id.
"""

from dataclasses import dataclass, field

DAY = 86400
MAX_DOUBT = 7 * DAY
FORGET_AFTER_DAYS = 14
SCHOOLS = (1, 2, 3)
NEW_TOKEN = object()  # This stands for a refresh token that the walk has not seen yet.


@dataclass
class Account:
    """What the site should have stored about one person."""

    user: int
    is_link: bool
    token: object = ""  # This is the refresh token, or "" once the grant has ended.
    is_revoked: bool = False
    doubted_at: float | None = None
    has_ended_sessions: bool = False
    # These are the (pupil, school) pairs that the site knows of. It learns of a move only later.
    enrolments: set = field(default_factory=set)
    groups: set = field(default_factory=set)


@dataclass
class Session:
    """A browser's session. It has an account only if it was opened through SchoolSoft."""

    user: int
    account: Account | None = None


def enrolments(person):
    """Return the true (pupil, school) pairs of a pupil, or of a guardian's children."""
    return {(pupil, pupil.org_id) for pupil in person.children or [person]}


class Model:
    """The expected accounts and sessions. `events` collects the kinds of thing that happened."""

    def __init__(self, clock, local_user):
        self.clock, self.local_user = clock, local_user
        self.service = "up"  # The other states of SchoolSoft are "outage" and "gateway".
        self.allowed = set(SCHOOLS)
        self.accounts = {}  # The key is the person.
        self.sessions = {}  # The key is the browser's name.
        self.last_login = {local_user: None}  # Every user that should exist is a key.
        self.events = set()

    def person_of(self, user):
        """Return the person whose account belongs to the user, or None."""
        return next((p for p, account in self.accounts.items() if account.user == user), None)

    def person_at(self, browser):
        """Return the person whose account belongs to the browser's session, or None."""
        return self.person_of(self.sessions[browser].user) if browser in self.sessions else None

    def allowed_schools(self, account):
        return {school for _, school in account.enrolments} & self.allowed

    def has_access(self, account):
        return bool(account and account.token and self.allowed_schools(account))

    def signed_in_user(self, browser):
        """Return the user that `request.user` should be, or None for an anonymous visitor."""
        session = self.sessions.get(browser)
        if session and (session.account is None or self.has_access(session.account)):
            return session.user
        return None

    def can_sign_in(self, person):
        is_allowed = any(school in self.allowed for _, school in enrolments(person))
        return is_allowed and self.service != "outage"

    def is_working_link(self, person):
        account = self.accounts.get(person)
        return bool(account and account.is_link and account.token and not account.doubted_at)

    def can_connect(self, person):
        """Return whether the local user may connect this person's account now."""
        account, link = (
            self.accounts.get(person),
            self.accounts.get(self.person_of(self.local_user)),
        )
        if account and account is not link:
            self.events.add("another user's account refused")
            return False
        if link and link.token and not (link is account and link.doubted_at):
            self.events.add("working link kept")
            return False
        return self.can_sign_in(person)

    def log_in(self, browser, user, account=None):
        self.sessions[browser] = Session(user, account)
        self.last_login[user] = self.clock.now

    def connect(self, person):
        if self.person_of(self.local_user) not in (None, person):
            self.delete(self.person_of(self.local_user), "link replaced")
        self.grant(person, self.local_user)
        self.events.add("connected")

    def grant(self, person, user):
        """Record a sign-in at SchoolSoft, and return the account. `user` gets it if it is new."""
        account = self.accounts.setdefault(person, Account(user, is_link=user == self.local_user))
        if not self.has_access(account) or account.doubted_at:
            self.end_sessions(account)  # Suspended sessions must not come back either.
        if account.is_link and account.has_ended_sessions:
            self.events.add("link renewed after its sessions ended")
        account.token, account.is_revoked, account.doubted_at = NEW_TOKEN, False, None
        account.enrolments &= enrolments(person)  # So a sign-in is no "move noticed" event.
        self.read_profile(person)
        self.last_login[account.user] = self.clock.now
        return account

    def refresh(self, account):
        """Record one attempt to refresh the tokens, and return whether it should have worked."""
        if self.service == "outage":
            self.events.add("refresh met an outage")
        elif self.service == "gateway":
            account.doubted_at = account.doubted_at or self.clock.now
            if self.clock.now - account.doubted_at >= MAX_DOUBT:
                self.end_grant(account, "in doubt for over a week")
            else:
                self.events.add("in doubt")
        elif account.is_revoked:
            self.end_grant(account, "refresh refused")
        else:
            self.events.add("doubt cleared" if account.doubted_at else "refreshed")
            account.token, account.doubted_at = NEW_TOKEN, None
            return True
        return False

    def read_profile(self, person):
        """Record that the site has asked for a pupil's school or a guardian's children."""
        account, found = self.accounts[person], enrolments(person)
        if account.enrolments - found:
            self.events.add(f"move noticed for a {person.role}")
        if person.children:  # A child at a school that is not allowed is kept, but never added.
            found = {
                pair for pair in found if pair[1] in self.allowed or pair in account.enrolments
            }
        account.enrolments = found
        self.update_groups(person)

    def update_groups(self, person):
        account = self.accounts[person]
        groups = {person.role, *(f"school {school}" for school in self.allowed_schools(account))}
        account.groups = groups if self.has_access(account) else set()

    def run_cron(self):
        """Record a night's run of schoolsoft_refresh. Return how many refreshes it should try."""
        tried = 0
        for person, account in self.accounts.items():
            away = self.clock.now - self.last_login[account.user]
            if account.token and away > FORGET_AFTER_DAYS * DAY:
                self.end_grant(account, "link forgotten" if account.is_link else "forgotten")
            if self.has_access(account):
                tried += 1
                if self.refresh(account):
                    self.read_profile(person)
            self.update_groups(person)
        return tried

    def disconnect(self, person):
        if self.accounts[person].is_link:
            self.delete(person, "link disconnected")
        else:
            self.end_grant(self.accounts[person], "disconnected")

    def delete(self, person, event):
        self.end_grant(self.accounts.pop(person), event)

    def end_grant(self, account, event):
        account.token, account.doubted_at = "", None
        account.enrolments, account.groups = set(), set()
        self.end_sessions(account)
        self.events.add(event)

    def end_sessions(self, account):
        account.has_ended_sessions |= any(s.account is account for s in self.sessions.values())
        self.sessions = {b: s for b, s in self.sessions.items() if s.account is not account}
