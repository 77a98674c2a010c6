from django.apps import AppConfig
from django.contrib.auth.signals import user_logged_in


class SchoolSoftAuthConfig(AppConfig):
    name = "schoolsoft_auth"
    verbose_name = "SchoolSoft"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from . import checks  # noqa: F401
        from .signin import sessions

        user_logged_in.connect(sessions.stamp)
