"""How a school is named, and which schools a site lets in."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

ANY = "*"
_ENTRY = re.compile(r"([A-Za-z0-9_-]{1,100})(?::([0-9]{1,9}))?")
_ADDRESS = re.compile(r"(?:https?://)?(?:[a-z0-9-]+\.)*schoolsoft\.se/", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class School:
    """A tenant, or with `org_id` one school in it."""

    slug: str
    org_id: int | None = None

    def __str__(self) -> str:
        return self.slug if self.org_id is None else f"{self.slug}:{self.org_id}"

    def covers(self, other: "School") -> bool:
        return self.slug in (ANY, other.slug) and self.org_id in (None, other.org_id)


def parse(text: str) -> School | None:
    """Read `slug` or `slug:18`."""
    match = _ENTRY.fullmatch(text.strip())
    return School(match[1].lower(), int(match[2]) if match[2] else None) if match else None


def parse_entry(text: object) -> School | None:
    """Read an entry of a setting, which may also be `*`."""
    if not isinstance(text, str):
        return None
    return School(ANY) if text.strip() == ANY else parse(text)


def parse_typed(text: str, base_url: str) -> School | None:
    """Read what a person types or pastes. Of an address, only the slug is used."""
    text = text.strip()
    if text.startswith(f"{base_url}/"):
        return _first_segment(text.removeprefix(f"{base_url}/"))
    if address := _ADDRESS.match(text):
        return _first_segment(text[address.end() :])
    return parse(text.removesuffix("/"))


def parse_url(url: str) -> School | None:
    """Read the tenant of an address in SchoolSoft's own list."""
    try:
        return _first_segment(urlsplit(url).path.lstrip("/"))
    except ValueError:
        return None


def _first_segment(path: str) -> School | None:
    return parse(re.split(r"[/?#]", path, maxsplit=1)[0])


@dataclass(frozen=True)
class AllowList:
    labels: dict[School, str]

    def __contains__(self, school: School) -> bool:
        return school in self.labels or School(school.slug) in self.labels or self.is_open

    @property
    def named(self) -> list[School]:
        return [entry for entry in self.labels if entry.slug != ANY]

    @property
    def is_open(self) -> bool:
        return School(ANY) in self.labels

    @property
    def is_searchable(self) -> bool:
        """Whether an entry stands for more schools than it names."""
        return any(entry.org_id is None for entry in self.labels)

    @property
    def only(self) -> School | None:
        return self.named[0] if len(self.labels) == 1 and not self.is_open else None

    def label(self, school: School) -> str:
        """Return the settings' name for it. A tenant's name gets the org id added."""
        tenant = self.labels.get(School(school.slug), school.slug)
        if school in self.labels or tenant == school.slug:
            return self.labels.get(school, str(school))
        return f"{tenant} ({school.org_id})"

    def resolve(self, chosen: School) -> School | None:
        """Return where to sign in someone who chose `chosen`, or None if nowhere."""
        if chosen in self:
            return chosen
        within = [entry for entry in self.named if chosen.covers(entry)]
        if len(within) > 1:
            return chosen  # SchoolSoft's reply tells which of them, and is checked in turn.
        return within[0] if within else None
