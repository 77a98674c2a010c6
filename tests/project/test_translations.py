import gettext
import shutil

import polib
import pytest

from ..tools import ROOT, log_in, python, require_program

CATALOGUE = "locale/sv/LC_MESSAGES/django"
packages = pytest.mark.parametrize("package", ["schoolsoft_auth", "demo_project"])


@packages
def test_every_message_is_translated_and_compiled(package):
    with (ROOT / package / f"{CATALOGUE}.mo").open("rb") as file:
        compiled = gettext.GNUTranslations(file)
    for entry in polib.pofile(ROOT / package / f"{CATALOGUE}.po"):
        assert entry.translated(), entry.msgid
        assert compiled.gettext(entry.msgid) == (entry.msgstr or entry.msgstr_plural[0])


@packages
def test_the_catalogue_has_every_message_in_the_source(package, tmp_path):
    require_program("xgettext")
    copy = shutil.copytree(ROOT / package, tmp_path / package)
    assert (
        python("-m", "django", "makemessages", "-l", "sv", "--no-obsolete", cwd=copy).returncode
        == 0
    )
    before, after = (polib.pofile(root / f"{CATALOGUE}.po") for root in (ROOT / package, copy))
    assert {entry.msgid for entry in before} == {entry.msgid for entry in after}


def test_pages_and_errors_are_in_swedish(client, schoolsoft, student, admin_client):
    client.defaults["HTTP_ACCEPT_LANGUAGE"] = admin_client.defaults["HTTP_ACCEPT_LANGUAGE"] = "sv"
    assert "Fel användarnamn eller lösenord" in log_in(client, password="wrong").text
    assert "om 14\xa0minuter" in admin_client.get("/admin/schoolsoft_auth/schoolsoftaccount/").text
    schoolsoft.outage()
    assert "SchoolSoft svarar inte" in client.get("/lunch/").text
