"""Find a school from what a user has typed, or by searching SchoolSoft's list of schools."""

import functools
import re
import unicodedata
from contextlib import suppress

from django.utils.translation import gettext as _

from .. import schools
from ..authv2.replies import ListedSchool
from ..authv2.server import INTERNAL
from ..circuit_breaker import CircuitBreaker
from ..conf import conf
from ..exceptions import ProtocolError, RouteMissing, SchoolNotAllowed, SchoolSoftError, Unavailable
from ..logs import log_failure
from ..models import server_for
from ..schools import School
from ..storage import cache

LIST_SECONDS = 86400
RETRY_SECONDS = 60
# People put these between a school's name and its place. They are written without accents.
SMALL_WORDS = ("i", "in", "pa", "vid")


def choose_school(text: str | None) -> School:
    """Return the school that `text` names.

    If `text` is empty and SCHOOLSOFT_SCHOOLS has only one school, return that school. Raise
    SchoolNotAllowed if the school is not found, or if the setting does not cover it.
    """
    allowed = conf.SCHOOLS
    chosen = schools.parse_typed(text, conf.BASE_URL) if text and text.strip() else allowed.only
    if chosen is None:
        raise _not_found_error() if allowed.is_open else SchoolNotAllowed(_("Choose your school."))
    school = allowed.resolve(chosen)
    if school is None:
        raise SchoolNotAllowed
    if not any(entry.slug == school.slug for entry in allowed.named) and not _school_exists(school):
        raise _not_found_error()
    return school


def recognise_school(text: str | None) -> School | None:
    """Return the school that `text` names, without calling SchoolSoft.

    If `text` names no school in SCHOOLSOFT_SCHOOLS, return the setting's only school. If the
    setting has several entries or "*", return None instead.
    """
    chosen = schools.parse_typed(text or "", conf.BASE_URL)
    return (chosen and conf.SCHOOLS.resolve(chosen)) or conf.SCHOOLS.only


def search_schools(query: str) -> list[ListedSchool]:
    """Return the schools that match a name or a pasted URL, sorted by name.

    Only schools that SCHOOLSOFT_SCHOOLS covers are included. Raise Unavailable if SchoolSoft's list
    cannot be fetched.
    """
    listings = _get_school_list()
    if not listings:
        raise Unavailable("SchoolSoft's school list could not be fetched.")
    if re.search(r"[/:]", query):
        if pasted := schools.parse_typed(query, conf.BASE_URL):
            query = ""
            listings = [item for item in listings if pasted.covers(item.school)]
    allowed = conf.SCHOOLS
    found = [item for item in listings if item.school in allowed and matches(query, item)]
    return sorted(found, key=lambda listing: _swedish_order(listing.name))


def similar_schools(school: School) -> list[ListedSchool]:
    """Return the other schools that a search for this one's slug finds, or [] if that fails."""
    with suppress(Unavailable):
        return [each for each in search_schools(school.slug) if not school.covers(each.school)]
    return []


def matches(query: str, listing: ListedSchool) -> bool:
    """Return whether the name or slug has every word of `query`.

    Case, accents, the punctuation around a word and words such as "i" ("in") are ignored.
    """
    name = _strip_accents(f"{listing.name} {listing.school.slug}")
    return all(word in name for word in _search_words(query))


@functools.lru_cache(maxsize=1)  # A search asks once for each of some 3,000 schools.
def _search_words(query: str) -> list[str]:
    text = _strip_accents(schools.strip_typed(query)).replace(",", " ")
    words = [word for word in re.findall(r"\w(?:\S*\w)?", text) if word not in SMALL_WORDS]
    return words or text.split()


def label(school: School, default: str = "") -> str:
    """Return a school's name from the settings or the cached list, without calling SchoolSoft.

    If neither has it, return `default`, or else a name that is made from the slug and the org id.
    """
    if school in conf.SCHOOLS.labels:
        return conf.SCHOOLS.labels[school]
    names = {item.name for item in _cached_school_list() or () if school.covers(item.school)}
    if len(names) == 1:  # A slug alone has a name only if it has one school.
        return names.pop()
    return default or conf.SCHOOLS.label(school)


def _not_found_error() -> SchoolNotAllowed:
    return SchoolNotAllowed(
        _(
            "That school was not found. Search for it, paste the address of its SchoolSoft page, "
            "or enter the short name that follows sms.schoolsoft.se/ there."
        )
    )


def _school_exists(school: School) -> bool:
    """Return False only if SchoolSoft confirms that there is no school with this slug.

    This keeps a password from being sent to a mistyped slug. During an outage it returns True.
    """
    listings = _get_school_list()
    if listings and not any(listing.school.slug == school.slug for listing in listings):
        try:
            with CircuitBreaker(server_for(school).root_url).guard():
                server_for(school).login_methods()
        except SchoolSoftError as error:
            return not isinstance(error, RouteMissing)
    return True


def _cached_school_list() -> list[ListedSchool] | None:
    # The cache holds plain tuples, so that a pickle does not depend on this app's classes.
    rows = cache.shared().get(cache.make_key("schools", conf.BASE_URL))
    if rows is not None:
        return [ListedSchool(name, School(slug, org_id)) for name, slug, org_id in rows]
    return None


def _get_school_list() -> list[ListedSchool]:
    """Return SchoolSoft's list of schools from the cache or by fetching it, or [] on failure."""
    listings = _cached_school_list()
    if listings is None:
        try:
            with CircuitBreaker(server_for(INTERNAL).root_url).guard():
                listings = server_for(INTERNAL).list_schools()
        except (Unavailable, ProtocolError) as error:
            log_failure(error, "Could not fetch the list of schools")
            listings = []
        rows = [(item.name, item.school.slug, item.school.org_id) for item in listings]
        seconds = LIST_SECONDS if rows else RETRY_SECONDS
        cache.shared().set(cache.make_key("schools", conf.BASE_URL), rows, seconds)
    return listings


def _swedish_order(name: str) -> str:
    """Return a sort key that puts Å, Ä and Ö after Z, in that order, whatever the locale."""
    letters = unicodedata.normalize("NFC", name).casefold()
    # The characters {, | and } follow z.
    return _strip_accents(letters.translate(str.maketrans("åäæöø", "{||}}")))


def _strip_accents(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ø", "o").replace("æ", "a"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
