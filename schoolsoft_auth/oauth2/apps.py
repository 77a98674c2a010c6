from django.apps import AppConfig
from django.utils.translation import gettext_lazy as _


class OAuth2Config(AppConfig):
    name = "schoolsoft_auth.oauth2"
    label = "schoolsoft_oauth2"
    verbose_name = _("School systems")
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from . import checks  # noqa: F401
