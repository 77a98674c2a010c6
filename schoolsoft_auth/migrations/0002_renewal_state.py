from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("schoolsoft_auth", "0001_initial"),
    ]

    operations = [
        migrations.AddField(
            model_name="schoolsoftaccount",
            name="doubted_at",
            field=models.DateTimeField(editable=False, null=True),
        ),
        migrations.AddField(
            model_name="schoolsoftaccount",
            name="facts_at",
            field=models.DateTimeField(editable=False, null=True),
        ),
        migrations.AddField(
            model_name="schoolsoftaccount",
            name="last_error_part",
            field=models.CharField(db_default="", default="", editable=False, max_length=32),
        ),
        migrations.AddField(
            model_name="schoolsoftaccount",
            name="school_name",
            field=models.CharField(db_default="", default="", editable=False, max_length=100),
        ),
    ]
