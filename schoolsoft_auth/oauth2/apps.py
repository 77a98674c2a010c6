"""The OAuth 2.0 app's configuration."""

from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class OAuth2Config(AppConfig):
    """The configuration for `schoolsoft_auth.oauth2`."""

    name = "schoolsoft_auth.oauth2"
    label = "schoolsoft_oauth2"
    verbose_name = _("School systems")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        """Register the system checks."""
        from . import checks  # noqa: F401
