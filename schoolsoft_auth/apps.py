from django.apps import AppConfig


class SchoolSoftAuthConfig(AppConfig):
    name = "schoolsoft_auth"
    verbose_name = "SchoolSoft"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from . import checks  # noqa: F401
