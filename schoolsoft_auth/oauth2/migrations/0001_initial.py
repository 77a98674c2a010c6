import django.db.models.deletion
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import schoolsoft_auth.fields
import schoolsoft_auth.grants


class Migration(migrations.Migration):
    initial = True

    dependencies = [
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="Connection",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "access_token",
                    schoolsoft_auth.fields.EncryptedTextField(blank=True, editable=False),
                ),
                (
                    "refresh_token",
                    schoolsoft_auth.fields.EncryptedTextField(blank=True, editable=False),
                ),
                (
                    "expires_at",
                    models.DateTimeField(
                        blank=True, db_index=True, null=True, verbose_name="expires"
                    ),
                ),
                ("expires_fold", models.PositiveSmallIntegerField(default=0, editable=False)),
                ("lifetime", models.PositiveIntegerField(editable=False, null=True)),
                ("state", models.CharField(default="active", editable=False, max_length=16)),
                (
                    "created_at",
                    models.DateTimeField(
                        default=django.utils.timezone.now, editable=False, verbose_name="created"
                    ),
                ),
                (
                    "refreshed_at",
                    models.DateTimeField(
                        default=django.utils.timezone.now,
                        editable=False,
                        verbose_name="last refresh",
                    ),
                ),
                ("last_error", models.CharField(blank=True, editable=False, max_length=64)),
                ("last_error_at", models.DateTimeField(editable=False, null=True)),
                (
                    "revision",
                    models.CharField(
                        default=schoolsoft_auth.grants.nonce, editable=False, max_length=32
                    ),
                ),
                ("lease_count", models.PositiveBigIntegerField(default=0, editable=False)),
                ("lease_until", models.FloatField(default=0, editable=False)),
                ("provider", models.CharField(max_length=50, verbose_name="provider")),
                ("scope", models.TextField(blank=True, verbose_name="scope")),
                ("extras", models.JSONField(blank=True, default=dict, verbose_name="extras")),
                (
                    "user",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="schoolsoft_connections",
                        to=settings.AUTH_USER_MODEL,
                        verbose_name="user",
                    ),
                ),
            ],
            options={
                "verbose_name": "connection",
                "verbose_name_plural": "connections",
                "constraints": [
                    models.UniqueConstraint(
                        fields=("user", "provider"), name="schoolsoft_one_connection"
                    )
                ],
            },
        ),
    ]
