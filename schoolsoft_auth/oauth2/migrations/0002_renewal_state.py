from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("schoolsoft_oauth2", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="connection",
            name="doubted_at",
            field=models.DateTimeField(editable=False, null=True),
        ),
        migrations.AddField(
            model_name="connection",
            name="last_error_part",
            field=models.CharField(db_default="", default="", editable=False, max_length=32),
        ),
    ]
