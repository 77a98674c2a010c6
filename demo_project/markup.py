"""Turn SchoolSoft's markup into plain text.

Each pattern takes linear time. HTMLParser and strip_tags() can take seconds on broken markup.
"""

import html
import re

BRACKETS = re.compile(r"\[(/?([a-z][a-z0-9:]*)(\s[^\[\]]*|/)?)\]", re.IGNORECASE)
HIDDEN = re.compile(r"<!--.*?(-->|\Z)|<(script|style)\b.*?(</\2>|\Z)", re.IGNORECASE | re.DOTALL)
LINK = re.compile(r"<a(\s[^<>]*)>(.*?)(?=</?a\b|\Z)", re.IGNORECASE | re.DOTALL)
TAG = re.compile(r"<(/?[a-z][a-z0-9:]*)(\s[^<>]*|/)?>", re.IGNORECASE)
BLOCKS = ["p", "div", "ul", "ol", "table", "blockquote", "hr", "h1", "h2", "h3", "h4", "h5", "h6"]
# What each tag becomes. Any other tag is dropped.
BREAKS = {"br": "\n", "tr": "\n", "td": " ", "th": " ", "li": "\n• "}
BREAKS |= {slash + name: "\n\n" for name in BLOCKS for slash in ("", "/")}


def to_text(markup: str) -> str:
    """Return the text of HTML, or of the same tags in square brackets, with its paragraphs apart.

    The result can contain "<", so it must be escaped like any other text.
    """
    text = HIDDEN.sub("", brackets_to_tags(markup))
    text = LINK.sub(spell_out_link, text)
    text = TAG.sub(lambda tag: BREAKS.get(tag[1].lower(), ""), text)
    # Unescape after the tags are gone, so that "&lt;b&gt;" stays. A huge number would raise.
    text = html.unescape(re.sub(r"&#\d{10,};?", "", text))
    text = "\n".join(" ".join(line.split()) for line in text.splitlines())
    text = re.sub(r"•\n+", "• ", text)
    return re.sub(r"\n{3,}", "\n\n", text).strip()


def brackets_to_tags(markup: str) -> str:
    """Return `markup` with "[p]" changed to "<p>", and so on. An ordinary "[sic]" stays."""
    names = {*BREAKS, "img", *re.findall(r"\[/(\w+)\]", markup.lower())}
    return BRACKETS.sub(lambda tag: f"<{tag[1]}>" if tag[2].lower() in names else tag[0], markup)


def spell_out_link(link: re.Match[str]) -> str:
    """Return a link's label and its address, because "Sign up here" is of no use without it."""
    label = link[2]
    address = re.search(r'href="(https?://[^"]*)', link[1])
    if address and address[1] not in label:
        return f"{label} ({address[1]})"
    return label
