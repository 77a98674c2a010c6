"""Lookups that match any of several fields, and the checks on origins and links."""

from schoolsoft_auth.accounts import users


def test_a_local_user_is_found_by_username_or_by_email(local_user):
    assert users.is_local_user("local")
    assert users.is_local_user("local@example.com")


def test_admin_search_finds_an_account_by_its_school(student, admin_client):
    page = admin_client.get("/admin/schoolsoft_auth/schoolsoftaccount/", {"q": "sandbox:1"})
    assert page.context["cl"].result_count == 1


def test_json_routes_accept_a_wildcard_trusted_origin(schoolsoft, client, settings):
    settings.CSRF_TRUSTED_ORIGINS = ["https://*.school.example"]

    def is_refused(origin):
        return "origin_not_allowed" in client.post("/api/login", headers={"Origin": origin}).text

    assert not is_refused("https://app.school.example")
    assert is_refused("https://otherschool.example")


def test_error_page_link_cannot_lead_to_another_host(schoolsoft, student, client):
    schoolsoft.outage()
    page = client.get("/lunch/", SCRIPT_NAME="//other.example")
    assert page.context["next"] == "/%2Fother.example/lunch/"
