"""The app's configuration."""

from django.apps import AppConfig, apps


class SchoolSoftAuthConfig(AppConfig):
    """The configuration for `schoolsoft_auth`."""

    name = "schoolsoft_auth"
    verbose_name = "SchoolSoft"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        """Register the system checks and the signal receivers."""
        from . import checks  # noqa: F401
        from .accounts import ending, sessions  # noqa: F401

        for model in apps.get_models():
            ending.watch_deletions(model)
