"""Template tags that fit the app's pages to a site's Content-Security-Policy and Turbo frames."""

from contextlib import suppress

from django import template
from django.utils.html import format_html
from django.utils.safestring import mark_safe

from ..pages import page_urls, requesters

register = template.Library()


@register.simple_tag(takes_context=True)
def schoolsoft_nonce(context: template.Context) -> str:
    """Return a ` nonce="..."` attribute if Django 6 or django-csp provides one, or else ""."""
    request = getattr(context, "request", None)
    # django-csp raises an exception if its middleware has already sent the policy.
    with suppress(Exception):
        for name in ("_csp_nonce", "csp_nonce"):
            nonce = getattr(request, name, None)
            # Compare with None, because the nonce is lazy and is falsy until it has been read.
            if nonce is not None:
                return format_html(' nonce="{}"', str(nonce))
    return ""


@register.simple_tag(takes_context=True)
def schoolsoft_leave_turbo_frame(context: template.Context) -> str:
    """Return a <meta> tag that makes Turbo load this page in full instead of in a frame.

    Return "" if no Turbo frame sent the request. Also return "" if the frame is on the login page
    or another of this app's pages, because that page would reload forever.
    """
    request = getattr(context, "request", None)
    if not request:
        return ""
    page = requesters.turbo_frame_page(request)
    if not page or page_urls.is_own_url(request, page):
        return ""
    return mark_safe('<meta name="turbo-visit-control" content="reload">')
