"""A seeded random walk through weeks of a site's life, compared with a model after every step.

To try another walk, run `WALK_SEED=123 pytest tests/walk`. A failure prints the seed and the steps.
To add a step, write a method of Walk, name it in STEPS, and add what it should cause to EVENTS.
"""

import os
import random

import pytest
from django.contrib.auth.models import User
from django.test import Client

from schoolsoft_auth.models import SchoolSoftAccount

from ..tools import run
from . import checks
from .checks import ACCOUNT, CONNECT, DISCONNECT, LOGIN
from .model import DAY, FORGET_AFTER_DAYS, SCHOOLS, Model, enrolments

# The fixed seeds reach every event in about 200 steps. Most seeds need several times as many.
SEEDS = [int(os.environ["WALK_SEED"])] if os.environ.get("WALK_SEED") else [45, 196]
MIN_STEPS, MAX_STEPS = 150, 10_000
# Each name is a method of Walk, and each number is how often it is chosen relative to the others.
STEPS = {
    "sign_in": 11,
    "visit": 11,
    "cron": 7,
    "wait": 1,
    "connect": 4,
    "disconnect": 2,
    "change_service": 3,
    "change_schools": 3,
    "move_child": 4,
    "log_in_locally": 1,
    "log_out": 1,
    "revoke": 1,
    "swap_usernames": 1,
    "delete_account": 1,
}
# The walk goes on until it has taken every kind of step, and all of these have really happened.
EVENTS = {
    "student signed in",
    "guardian signed in",
    "signed in through a link",
    "link renewed after its sessions ended",
    "sign-in refused",
    "lessons shown",
    "visitor not allowed",
    "refreshed",
    "refresh refused",
    "refresh met an outage",
    "in doubt",
    "doubt cleared",
    "in doubt for over a week",
    "connected",
    "link replaced",
    "working link kept",
    "another user's account refused",
    "disconnected",
    "link disconnected",
    "forgotten",
    "link forgotten",
    "deleted",
    "school removed",
    "school put back",
    "move noticed for a student",
    "move noticed for a guardian",
}


class Walk:
    """Takes random steps on the site, and tells the model about each one."""

    def __init__(self, seed, sandbox, settings, clock):
        self.random, self.sandbox = random.Random(seed), sandbox
        self.settings, self.clock = settings, clock
        self.pupils = [sandbox.student, sandbox.sibling, sandbox.add("other", org_id=3)]
        self.people = [*self.pupils, sandbox.guardian]
        # These pupils sign in only once they are linked, so there is always someone to connect.
        self.spare = [sandbox.add("spare1"), sandbox.add("spare2", org_id=2)]
        self.browsers = {name: Client() for name in ("phone", "laptop", "tablet", "library")}
        # The local user has a pupil's e-mail address, which must link nothing.
        local_user = User.objects.create_user("local", sandbox.student.email, "local-password")
        self.model = Model(clock, local_user.pk)
        self.seen_tokens, self.log = set(), []
        sandbox.schools.append(("Third School", "sandbox", 3))
        settings.SESSION_COOKIE_AGE = 36500 * DAY  # Only the app may end a session.
        settings.SCHOOLSOFT_SCHOOLS = [f"sandbox:{school}" for school in SCHOOLS]
        settings.SCHOOLSOFT_GROUPS = {
            **{role: [role] for role in ("student", "guardian")},
            **{f"sandbox:{school}": [f"school {school}"] for school in SCHOOLS},
        }

    def missing(self):
        """Return the steps and events that have not occurred yet."""
        return (EVENTS | set(STEPS)) - self.model.events

    def take_step(self):
        """Take one random step in a random browser, and then check the site against the model."""
        [step] = self.random.choices(list(STEPS), list(STEPS.values()))
        self.name = self.random.choice(list(self.browsers))
        self.browser = self.browsers[self.name]
        self.clock.now += 120
        self.sandbox.calls.clear()
        self.log.append(f"{len(self.log) + 1}. {self.name}: {step}")
        getattr(self, step)()
        self.model.events.add(step)
        checks.check_users(self.model)
        checks.check_tokens(self.model, self.sandbox, self.seen_tokens)
        checks.check_groups(self.model)
        checks.check_sessions(self.model, self.browsers)
        checks.check_account_page(self.model, self.name, self.browser)

    def choose(self, options):
        """Return a random option, and add it to the description of the current step."""
        choice = self.random.choice(options)
        self.log[-1] += f", {choice.role} {choice.id}" if hasattr(choice, "role") else f", {choice}"
        return choice

    def authenticate(self, person, password_url, browser_url, **fields):
        """Use a pupil's password, or take a guardian through SchoolSoft's page.

        Return whether the site accepted the person.
        """
        schools = {school for _, school in enrolments(person)}
        school = min(schools & self.model.allowed or schools)
        fields |= {"school": f"sandbox:{school}", "role": person.role, "next": "/free/"}
        if person.role == "student":
            fields |= {"username": person.username, "password": person.password}
            response = self.browser.post(password_url, fields)
        else:
            response = self.browser.post(browser_url, fields)
        if response.get("Location", "").startswith(self.sandbox.url):
            callback = self.sandbox.approve(response["Location"], person.username)
            if (response := self.browser.get(callback)).status_code == 302:
                assert self.browser.get(callback).get("Location") == "/free/", "Reload must go on."
        if response.status_code != 302:
            checks.check_page(response)
        # A form that is sent again after it has worked leads onward too, but makes no call.
        return response.get("Location") == "/free/" and "token" in self.sandbox.steps()

    def sign_in(self):
        model = self.model
        person = self.choose(self.people + [p for p in self.spare if p in model.accounts])
        accepted = self.authenticate(person, LOGIN, "/accounts/start/")
        assert accepted == model.can_sign_in(person)
        if not accepted:
            model.events.add("sign-in refused")
            return
        user = int(self.browser.get("/user/").content)
        assert person in model.accounts or user not in model.last_login, "The user must be new."
        account = model.grant(person, user)
        model.log_in(self.name, account.user, account)
        model.events.add(
            "signed in through a link" if account.is_link else f"{person.role} signed in"
        )

    def log_in_locally(self):
        fields = {"username": "local", "password": "local-password"}
        assert self.browser.post("/stock/", fields).status_code == 302
        self.model.log_in(self.name, self.model.local_user)

    def log_out(self):
        checks.check_page(self.browser.post("/accounts/logout/", follow=True), LOGIN)
        self.model.sessions.pop(self.name, None)

    def connect(self):
        """Connect an account to the local user, after logging in as them if necessary."""
        if self.model.signed_in_user(self.name) != self.model.local_user:
            self.log_in_locally()
        person = self.choose(self.people + self.spare * 3)
        if self.model.is_working_link(person):
            return  # The site may either renew the tokens or do nothing, so the model cannot tell.
        accepted = self.authenticate(person, CONNECT, CONNECT, local_password="local-password")
        assert accepted == self.model.can_connect(person)
        if accepted:
            self.model.connect(person)

    def disconnect(self):
        person = self.model.person_at(self.name)
        for _ in range(2):  # Repeating a finished step must lead onward too.
            checks.check_page(self.browser.post(DISCONNECT, follow=True))
        if person:
            self.model.disconnect(person)

    def visit(self):
        """Open a page that calls SchoolSoft.

        The model does not predict when a page refreshes the tokens, only what must follow from it.
        """
        model, path = self.model, self.choose(["/week/", "/unmarked/week/"])
        account = model.accounts.get(person := model.person_at(self.name))
        had_access = model.has_access(account)
        page = self.browser.get(path, follow=True)
        assert had_access or not self.sandbox.calls, "SchoolSoft was called without access."
        for call in self.sandbox.steps():
            if call == "refresh":
                model.refresh(account)
            elif call == "identity" and model.service != "outage" and not account.is_revoked:
                model.read_profile(person)
        if not (account and account.token):
            checks.check_page(page, LOGIN)
        elif not model.has_access(account):
            assert page.status_code == 403
            checks.check_page(page, ACCOUNT)
            model.events.add("visitor not allowed")
        elif model.service == "up" or page["Content-Type"] == "text/plain":
            own = [f"Group {pupil.id}" for pupil, _ in enrolments(person)]
            assert page.content.decode() in own, "The page must show this person's lessons."
            model.events.add("lessons shown")
        else:
            checks.check_page(page, path if model.service == "outage" else LOGIN)

    def cron(self):
        """Let one or more days pass, and run the nightly command."""
        self.clock.now += self.choose([1, 1, 1, 4, 8]) * DAY
        run("schoolsoft_refresh", f"--forget-after={FORGET_AFTER_DAYS}", "--rate=10000")
        assert self.sandbox.steps().count("refresh") == self.model.run_cron()

    def wait(self):
        """Let some hours pass: enough for a token to expire, or the cookies too."""
        self.clock.now += self.choose([0.25, 1, 3, 24]) * 3600

    def change_service(self):
        """Start or end an outage, or let a gateway in front of SchoolSoft give 401 to refreshes."""
        self.model.service = self.choose(["up", "up", "up", "outage", "gateway", "gateway"])
        self.sandbox.recover()
        if self.model.service == "outage":
            self.sandbox.outage()
        elif self.model.service == "gateway":
            self.sandbox.fail("refresh", 401, body={"message": "Unauthorized"})

    def revoke(self):
        """Make SchoolSoft reject every token and cookie that it has issued."""
        self.sandbox.revoke_tokens()
        self.sandbox.expire_cookies()
        for account in self.model.accounts.values():
            account.is_revoked = True

    def change_schools(self):
        """Remove a school from the settings, or put back the one that is missing."""
        removed = sorted(set(SCHOOLS) - self.model.allowed)
        self.model.allowed ^= {self.choose(removed or SCHOOLS)}
        self.model.events.add("school put back" if removed else "school removed")
        self.settings.SCHOOLSOFT_SCHOOLS = [f"sandbox:{n}" for n in sorted(self.model.allowed)]

    def move_child(self):
        pupil = self.choose(self.pupils)
        pupil.org_id = self.choose([school for school in SCHOOLS if school != pupil.org_id])

    def swap_usernames(self):
        """Give two pupils each other's usernames. Each must keep their own Django user."""
        one = self.choose(self.pupils)
        other = self.choose([pupil for pupil in self.pupils if pupil is not one])
        one.username, other.username = other.username, one.username

    def delete_account(self):
        """Delete an account's row as an administrator would, so that it can be connected again."""
        if (person := self.choose(self.people)) in self.model.accounts:
            SchoolSoftAccount.objects.get(subject=person.id).delete()
            self.model.delete(person, "deleted")


@pytest.mark.django_db(transaction=True)
@pytest.mark.urls("tests.walk.urls")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_site_agrees_with_the_model_after_every_step(
    seed, request, schoolsoft, settings, clock
):
    if seed % 2:  # Odd seeds run with ATOMIC_REQUESTS.
        request.getfixturevalue("atomic_requests")
    walk = Walk(seed, schoolsoft, settings, clock)
    try:
        while len(walk.log) < MIN_STEPS or walk.missing():
            assert len(walk.log) < MAX_STEPS, f"These never occurred: {sorted(walk.missing())}"
            walk.take_step()
    finally:  # pytest shows this output only if the test fails.
        print(*walk.log, f"Repeat these {len(walk.log)} steps with WALK_SEED={seed}.", sep="\n")
