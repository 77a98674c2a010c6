"""Finding a school: in what a person typed, or in SchoolSoft's own list."""

import re
import unicodedata

from django.core.cache import cache
from django.utils.translation import gettext as _

from .. import schools
from ..authv2.replies import Listing
from ..authv2.steps import Service
from ..conf import conf
from ..exceptions import ProtocolError, RouteMissing, SchoolNotAllowed, SchoolSoftError, Unavailable
from ..models import steps_at
from ..schools import School
from ..storage import caching
from ..tokens.outages import Outage

LIST_SECONDS = 86400
RETRY_SECONDS = 60


def choose(text: str | None) -> School:
    """Return the allowed school that `text` names, or raise SchoolNotAllowed."""
    allowed = conf.SCHOOLS
    chosen = schools.parse_typed(text, conf.BASE_URL) if text and text.strip() else allowed.only
    if chosen is None:
        raise _what_to_enter() if allowed.is_open else SchoolNotAllowed(_("Choose your school."))
    if (school := allowed.resolve(chosen)) is None:
        raise SchoolNotAllowed
    if not any(entry.slug == school.slug for entry in allowed.named) and not _exists(school):
        raise _what_to_enter()
    return school


def recognise(text: str | None) -> School | None:
    """Return what choose() would, as far as can be told without a call to SchoolSoft."""
    chosen = schools.parse_typed(text or "", conf.BASE_URL)
    return (chosen and conf.SCHOOLS.resolve(chosen)) or conf.SCHOOLS.only


def search(query: str) -> list[Listing]:
    """Return the allowed schools that `query` names, or whose address it is."""
    if not (listings := _listings()):
        raise Unavailable("SchoolSoft's school list could not be fetched.")
    if re.search(r"[/:]", query) and (pasted := schools.parse_typed(query, conf.BASE_URL)):
        query, listings = "", [item for item in listings if pasted.covers(item.school)]
    allowed = conf.SCHOOLS
    found = [item for item in listings if item.school in allowed and matches(query, item)]
    return sorted(found, key=lambda listing: listing.name.casefold())


def matches(query: str, listing: Listing) -> bool:
    """Whether it has every word, whatever the capitals and accents."""
    name = _fold(f"{listing.name} {listing.school.slug}")
    return all(word in name for word in _fold(query).split())


def label(school: School) -> str:
    """Return the best name at hand, without a call to SchoolSoft."""
    if school in (labels := conf.SCHOOLS.labels):
        return labels[school]
    listed = (item.name for item in _cached() or () if item.school == school)
    return next(listed, "") or conf.SCHOOLS.label(school)


def _what_to_enter() -> SchoolNotAllowed:
    return SchoolNotAllowed(
        _(
            "That school was not found. Search for it, paste the address of its SchoolSoft page, "
            "or enter the short name that follows sms.schoolsoft.se/ there."
        )
    )


def _exists(school: School) -> bool:
    """Keep passwords from a mistyped slug. When in doubt, as in an outage, the school exists."""
    listings = _listings()
    if listings and not any(listing.school.slug == school.slug for listing in listings):
        try:
            with Outage(steps_at(school).root).watch():
                steps_at(school).login_methods()
        except SchoolSoftError as error:
            return not isinstance(error, RouteMissing)
    return True


def _cached() -> list[Listing] | None:
    with caching.optional():
        # Plain tuples, which a later version of this app can still read.
        if (rows := cache.get(caching.key("schools", conf.BASE_URL))) is not None:
            return [Listing(name, School(slug, org_id)) for name, slug, org_id in rows]
    return None


def _listings() -> list[Listing]:
    if (listings := _cached()) is None:
        try:
            with Outage(f"{conf.BASE_URL}/internal/").watch():
                listings = Service(conf.BASE_URL, conf.TIMEOUT).list_schools()
        except (Unavailable, ProtocolError):
            listings = []
        with caching.optional():
            rows = [(item.name, item.school.slug, item.school.org_id) for item in listings]
            seconds = LIST_SECONDS if rows else RETRY_SECONDS
            cache.set(caching.key("schools", conf.BASE_URL), rows, seconds)
    return listings


def _fold(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ø", "o").replace("æ", "a"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
