"""Parse school names such as "engelska:18", and check them against SCHOOLSOFT_SCHOOLS."""

import re
import unicodedata
from dataclasses import dataclass
from urllib.parse import urlsplit

ANY = "*"
_ENTRY = re.compile(r"([A-Za-z0-9_-]{1,100})(?::([0-9]{1,9}))?")
_ADDRESS = re.compile(r"(?:https?://)?(?:[a-z0-9-]+\.)*schoolsoft\.se/", re.ASCII | re.IGNORECASE)
# The invisible characters outside Unicode's category Cf: fillers and variation selectors.
_BLANKS = re.compile("[\u034f\u115f\u1160\u2800\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]")


@dataclass(frozen=True)
class School:
    """One school if `org_id` is set, and otherwise all the schools that share `slug`.

    The slug is the first path segment of a SchoolSoft URL. Several schools can share one (together
    they are a tenant), and `org_id` tells them apart.
    """

    slug: str
    org_id: int | None = None

    def __str__(self) -> str:
        return self.slug if self.org_id is None else f"{self.slug}:{self.org_id}"

    def covers(self, other: "School") -> bool:
        """Return whether `other` matches this school. A "*" slug or a None org id matches any."""
        return self.slug in (ANY, other.slug) and self.org_id in (None, other.org_id)


def parse(text: str) -> School | None:
    """Return the school for text such as "engelska" or "engelska:18", or None if it is invalid."""
    match = _ENTRY.fullmatch(text.strip())
    if not match:
        return None
    org_id = int(match[2]) if match[2] else None
    return School(match[1].lower(), org_id)


def parse_entry(text: object) -> School | None:
    """Return the school for an entry in SCHOOLSOFT_SCHOOLS, or None if the entry is invalid.

    Unlike parse(), this also accepts "*".
    """
    if not isinstance(text, str):
        return None
    return School(ANY) if text.strip() == ANY else parse(text)


def strip_typed(text: str) -> str:
    """Return `text` without outer spaces, and without the invisible marks that pasting can add."""
    visible = "".join(each for each in text if unicodedata.category(each) != "Cf")
    return _BLANKS.sub("", visible).strip()


def parse_typed(text: str, base_url: str) -> School | None:
    """Return the school for a slug or a SchoolSoft URL that a user has entered, or None."""
    text = strip_typed(text)
    if text.startswith(f"{base_url}/"):
        return _first_segment(text.removeprefix(f"{base_url}/"))
    if address := _ADDRESS.match(text):
        return _first_segment(text[address.end() :])
    return parse(text.removesuffix("/"))


def parse_url(url: str) -> School | None:
    """Return the school whose slug is the first segment of the URL's path, or None."""
    try:
        return _first_segment(urlsplit(url).path.lstrip("/"))
    except ValueError:
        return None


def _first_segment(path: str) -> School | None:
    return parse(re.split(r"[/?#]", path, maxsplit=1)[0])


@dataclass(frozen=True)
class AllowList:
    """The parsed SCHOOLSOFT_SCHOOLS setting. Use `school in allow_list` to check a school."""

    labels: dict[School, str]

    def __contains__(self, school: School) -> bool:
        return school in self.labels or School(school.slug) in self.labels or self.is_open

    @property
    def named(self) -> list[School]:
        """The entries of SCHOOLSOFT_SCHOOLS, except for "*"."""
        return [entry for entry in self.labels if entry.slug != ANY]

    @property
    def is_open(self) -> bool:
        """Whether SCHOOLSOFT_SCHOOLS contains "*", which allows every school."""
        return School(ANY) in self.labels

    @property
    def is_searchable(self) -> bool:
        """Whether to offer a school search on the login page.

        It is offered if SCHOOLSOFT_SCHOOLS contains "*", or a whole municipality such as
        "engelska". Entries such as "engelska:18" each name one school, so they need no search.
        """
        return any(entry.org_id is None for entry in self.labels)

    @property
    def only(self) -> School | None:
        """The only school in SCHOOLSOFT_SCHOOLS, or None if it has several entries or "*"."""
        return self.named[0] if len(self.labels) == 1 and not self.is_open else None

    def label(self, school: School) -> str:
        """Return the school's label from SCHOOLSOFT_SCHOOLS.

        If only its slug has a label, return that label with the org id added. If neither has one,
        return `str(school)`.
        """
        tenant = self.labels.get(School(school.slug), school.slug)
        if school in self.labels or tenant == school.slug:
            return self.labels.get(school, str(school))
        return f"{tenant} ({school.org_id})"

    def resolve(self, chosen: School) -> School | None:
        """Return the school for the user's choice, or None if SCHOOLSOFT_SCHOOLS does not allow it.

        The user may have named only a municipality, such as "engelska". If the setting lists just
        one school there, such as "engelska:18" (school number 18), return that school.
        """
        if chosen in self:
            return chosen
        within = [entry for entry in self.named if chosen.covers(entry)]
        if len(within) > 1:
            # SCHOOLSOFT_SCHOOLS lists several schools in the chosen municipality. Accept the choice
            # for now, because the person's own school is checked after they sign in.
            return chosen
        return within[0] if within else None
