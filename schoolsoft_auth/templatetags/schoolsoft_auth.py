"""A template tag that adds the site's Content-Security-Policy nonce to the app's static files."""

from contextlib import suppress

from django import template
from django.utils.html import format_html

register = template.Library()


@register.simple_tag(takes_context=True)
def schoolsoft_nonce(context: template.Context) -> str:
    """Return a ` nonce="..."` attribute if Django 6 or django-csp provides one, or else ""."""
    request = getattr(context, "request", None)
    # django-csp raises an exception if its middleware has already sent the policy.
    with suppress(Exception):
        for name in ("_csp_nonce", "csp_nonce"):
            # Compare with None, because the nonce is lazy and is falsy until it has been read.
            if (nonce := getattr(request, name, None)) is not None:
                return format_html(' nonce="{}"', str(nonce))
    return ""
