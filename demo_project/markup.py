"""Turn SchoolSoft's markup into plain text.

Each pattern takes linear time. HTMLParser and strip_tags() can take seconds on broken markup.
"""

import html
import re
from html.entities import html5

NAME = r"[a-z][a-z0-9:]*"
QUOTED = r"""=(?:"[^"]*(?:"|\Z)|'[^']*(?:'|\Z))"""
# A quoted value can contain any bracket. If the quotes do not pair up, the first one ends the tag.
ATTRIBUTES = rf"""(?:\s(?:{QUOTED}|[^<>"'])*|\s[^<>]*|/)?"""
BRACKET_ATTRIBUTES = ATTRIBUTES.replace("<>", r"\[\]")

FLAGS = re.IGNORECASE | re.DOTALL
BRACKETS = re.compile(rf"\[(/?({NAME}){BRACKET_ATTRIBUTES})\]", FLAGS)
COMMENT = re.compile(r"[<\[]!--.*?(--[>\]]|\Z)", FLAGS)
DECLARATION = re.compile(r"[<\[](!\[[^\[\]]*\]|(!doctype|\?xml)[^<>\[\]]*)[>\]]", FLAGS)
SCRIPT = re.compile(r"<(script|style)\b.*?(?=</\1\b|\Z)", FLAGS)
LINK = re.compile(rf"<a({ATTRIBUTES})>(.*?)(?=</?a\b|\Z)", FLAGS)
TAG = re.compile(rf"<(/?{NAME}){ATTRIBUTES}>", FLAGS)
# A preview can end in the middle of a tag.
CUT_TAG = re.compile(rf"[<\[]/?({NAME}(\s+[a-z-]+({QUOTED}|=\w*))*(\s+[a-z-]*)?/?)?\Z", FLAGS)

BLOCKS = ["p", "div", "ul", "ol", "table", "blockquote", "hr", "h1", "h2", "h3", "h4", "h5", "h6"]
BLOCKS += ["dl", "pre", "section", "article", "aside", "header", "footer", "address", "center"]
BLOCKS += ["main", "nav", "figure", "figcaption", "caption", "details", "summary", "fieldset"]
# What each tag becomes. Any other tag is dropped.
BREAKS = {"br": "\n", "tr": "\n", "dt": "\n", "dd": "\n", "td": " ", "th": " ", "li": "\n• "}
BREAKS |= {slash + name: "\n\n" for name in BLOCKS for slash in ("", "/")}


def to_text(markup: str) -> str:
    """Return the text of HTML, or of the same tags in square brackets, with its paragraphs apart.

    The result can contain "<", so it must be escaped like any other text.
    """
    text = brackets_to_tags(markup)
    for hidden in (COMMENT, DECLARATION, SCRIPT):
        text = hidden.sub("", text)
    text = LINK.sub(spell_out_link, text)
    text = TAG.sub(lambda tag: BREAKS.get(tag[1].lower(), ""), text)
    text = CUT_TAG.sub("", text)
    # Unescape after the tags are gone, so that "&lt;b&gt;" stays.
    text = re.sub(r"&(#?\w+;)", unescape, text)
    text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    text = re.sub(r"•\n+", "• ", text)
    return re.sub(r"\n{3,}", "\n\n", text).strip()


def brackets_to_tags(markup: str) -> str:
    """Return `markup` with "[p]" changed to "<p>", and so on. An ordinary "[sic]" stays."""
    names = {*BREAKS, "img", "col", *re.findall(rf"\[/({NAME})\s*\]", markup.lower())}

    def convert(tag: re.Match[str]) -> str:
        is_tag = tag[2].lower() in names or re.search(QUOTED, tag[1])
        return f"<{tag[1]}>" if is_tag else tag[0]

    return BRACKETS.sub(convert, markup)


def spell_out_link(link: re.Match[str]) -> str:
    """Return a link's label and its address, because "Sign up here" is of no use without it."""
    label = link[2]
    address = re.search(r"""href=(["'])(https?://.*?)(\1|\Z)""", link[1], FLAGS)
    if address and address[2] not in label:
        return f"{label} ({address[2]})"
    return label


def unescape(entity: re.Match[str]) -> str:
    """Return an entity's character. html.unescape() alone would make "&region" into "®ion"."""
    if not entity[1].startswith("#"):
        return html5.get(entity[1], entity[0])
    # A huge number would raise.
    return html.unescape(entity[0]) if len(entity[0]) < 20 else ""
