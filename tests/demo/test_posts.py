"""The demo's news, messages and attachments, against a sandbox that each test controls."""

import pytest

from demo_project.markup import to_text
from schoolsoft_auth.models import SchoolSoftAccount

from .tools import shown

pytestmark = pytest.mark.usefixtures("demo_pages")

MESSAGES = "eva/api/v1/parent/1003/schools/1/messages"
PAGES = ["/news/1/", "/messages/", "/messages/1/1/", "/attachments/55/"]


@pytest.fixture(params=["student", "guardian"])
def news(request, schoolsoft, client):
    """The path of the news, with `client` signed in with each role in turn."""
    account = schoolsoft.sign_in(client, request.param).schoolsoft_account
    return f"eva/api/v2/{account.path_role}/{account.subject}/schools/1/news"


@pytest.fixture
def guardian(schoolsoft, client):
    return schoolsoft.sign_in(client, "guardian")


@pytest.mark.parametrize(
    ("markup", "text"),
    [
        ("\n<p>One&nbsp;<b>two</b></p>\r\n<P>Tr&aring;d</P>", "One two\n\nTråd"),
        ('[p class="a"]One[/p][ul][li]A[/li][li]B[/li][/ul]End', "One\n\n• A\n• B\n\nEnd"),
        ("<ol><li><p>A</p></li></ol>", "• A"),
        ("A<br>B<br />C[br/]D\r\nE", "A\nB\nC\nD\nE"),
        ("<table><tr><td>A</td><td>B</td></tr><tr><td>C</td></tr></table>", "A B\nC"),
        ('[img src="a.png"]', ""),
        ("[strong]Teh[/strong] [sic] [a] [see below] [1]", "Teh [sic] [a] [see below] [1]"),
        ("1 < 2 and 3 > 2, <anna@example.com>", "1 < 2 and 3 > 2, <anna@example.com>"),
        ("A<script>alert(1)</script>[style]p {}[/style]<!-- <p> --><o:p></o:p>B", "AB"),
        ("&lt;img src=x&gt; &amp;lt; &#91;p&#93;", "<img src=x> &lt; [p]"),
        ('[a href="https://a.se/?b&amp;c"][b]Here[/b][/a].', "Here (https://a.se/?b&c)."),
        ('<a href="https://a.se">https://a.se</a> <a href="javascript:x">B</a>', "https://a.se B"),
        pytest.param(f"A&#{'1' * 5000};B", "AB", id="huge entity"),
        pytest.param(f"&#&#1111111111;{'1' * 5000}", f"&#\ufffd{'1' * 5000}", id="nested entity"),
        ("https://a.se/?id=1&region=2&copy=1", "https://a.se/?id=1&region=2&copy=1"),
        ("&notes; &copy; &#xE5; &#229", "&notes; © å &#229"),
        ('[p class="MsoNormal"]Hej[o:p][/o:p][/p]', "Hej"),
        ("A[!-- x --]B[!--[if !supportLists]--]C[!--[endif]--]", "ABC"),
        ("<![if !supportLists]>A<![endif]>[![if !vml]]B[![endif]]", "AB"),
        ('<?xml version="1.0"?><!DOCTYPE html>A', "A"),
        ('[col width="5"][col][input type="text"]A [om x=5] B', "A [om x=5] B"),
        ('[img src="a.png" alt="Bild [1]"][img alt="1 > 0"]<img alt=\'<1>\'>A', "A"),
        ('[a href="https://a.se/?x[]=1"]Here[/a]', "Here (https://a.se/?x[]=1)"),
        ("<a title='>' href='https://a.se'>Here</a>", "Here (https://a.se)"),
        ("<p title=it's>A</p>[p class=\"a]B[/p]", "A\n\nB"),
        ("<script>a</script >Resten[style]b[/style ].", "Resten."),
        ("Om x<y blir svaret 2", "Om x<y blir svaret 2"),
        ("<dl><dt>A</dt><dd>B</dd></dl><pre>C</pre><section>D</section>E", "A\nB\n\nC\n\nD\n\nE"),
    ],
)
def test_markup_becomes_text(markup, text):
    assert to_text(markup) == text


@pytest.mark.parametrize(
    "tag", ['<a id=a href="https://a.se/?x[]=1">', "[img alt='Bild' /]", "</strong>", "[/o:p]"]
)
def test_a_preview_that_is_cut_inside_a_tag_ends_before_it(tag):
    assert {to_text(f"Hej {tag[:length]}") for length in range(len(tag))} == {"Hej"}


BROKEN = ["<a ", "[a ", "<a x>", "<!--", "<script ", "[/a", "&#1", "•\n", "&a", "<![", "<?xml"]
BROKEN += ['<a x="', '[a x="', "[a x=\"='", ' x="<a"', "[!--"]


@pytest.mark.parametrize("piece", BROKEN)
def test_a_megabyte_of_broken_markup_is_read(piece):
    assert to_text("Start " + piece * 300_000).startswith("Start")


def test_both_roles_read_the_news_and_an_item(client, news):
    assert "Sample news 12 Jan 2026 · Sample Teacher The sandbox is closed" in shown(client)
    assert 'href="/news/1/"' in client.get("/").text
    page = client.get("/news/1/").text
    assert "<p>The sandbox is closed on Friday.</p>" in page
    assert "<p>• Matsäck<br>• Hat &amp; gloves</p>" in page
    assert '<a href="/attachments/55/">Utflykt åk 5.pdf</a>' in page


def test_only_a_guardian_names_a_child(client, schoolsoft, news):
    shown(client)
    query = {"studentId": "1001", "langId": "1"} if "parent" in news else {}
    assert schoolsoft.calls[-1].query == query


def test_a_siblings_news_links_there_and_back(client, guardian):
    query = "?child=1002&amp;week=2026-03-16"
    assert f'href="/news/1002/{query}"' in client.get("/?child=1002&week=2026-03-16").text
    assert f'href="/{query}"' in client.get("/news/1002/?child=1002&week=2026-03-16").text
    assert client.get("/news/1002/?child=9999").status_code == 403


@pytest.mark.parametrize("url", ["/", "/news/1/"])
def test_nothing_in_the_news_becomes_markup(client, schoolsoft, news, url):
    markup = "<script>x</script>[script]x[/script]&lt;img src=x&gt;<<b>img src=y>\ud83d"
    item = {"id": 1, "title": "<img>", "description": markup, "author": {"name": "<img>"}}
    schoolsoft.answer(news, [item])
    schoolsoft.answer(f"{news}/1", item | {"attachments": [{"fileId": 55, "name": "<img>"}]})
    main = client.get(url).text.partition("<main")[2]
    assert "&lt;img src=x&gt;" in main
    assert "<img" not in main
    assert "<script" not in main


@pytest.mark.parametrize(
    ("created", "day"),
    [("2026-03-09T23:30:00.000+00:00", "10 Mar"), ("2026-06-09T22:00:00.000+00:00", "10 Jun")],
)
def test_news_has_its_swedish_date(client, schoolsoft, news, created, day):
    schoolsoft.answer(news, [{"title": "Trip", "creDate": created}])
    assert f"Trip {day} 2026" in shown(client)


def test_an_item_with_only_a_picture_says_so(client, schoolsoft, news):
    item = {"description": '[p][img src="a.png"][/p]', "attachments": [{"fileId": None}, 1]}
    schoolsoft.answer(f"{news}/1", item)
    assert "Untitled There is no text" in shown(client, "/news/1/")


@pytest.mark.parametrize(
    ("body", "status", "expected"),
    [(b"", 200, 404), (b"", 204, 404), (b"null", 200, 404), ([1], 200, 503), (b"", 403, 403)],
)
def test_a_missing_item_is_not_found(client, schoolsoft, news, body, status, expected):
    schoolsoft.answer(f"{news}/1", body, status=status)
    assert client.get("/news/1/").status_code == expected


@pytest.mark.parametrize("fields", [{"org_id": None}, {"subject": "name:../x"}])
def test_a_student_without_ids_still_has_the_week(client, schoolsoft, student, fields):
    SchoolSoftAccount.objects.update(**fields)
    text = shown(client)
    assert "The news could not be loaded" in text
    assert "Matematik" in text
    assert [call for call in schoolsoft.calls if "news" in call.path] == []


def test_a_guardian_reads_each_schools_messages(client, guardian):
    assert 'href="/messages/?child=1001"' in client.get("/").text
    page = client.get("/messages/").text
    assert 'href="/messages/1/1/"' in page
    assert 'href="/messages/2/1/"' in page
    assert "Attachments" not in shown(client, "/messages/1/1/")
    assert "at three &amp; go home. Attachments Packlista.pdf" in shown(client, "/messages/2/1/")
    assert client.get("/messages/2/9/").status_code == 404


def test_siblings_at_one_school_share_an_inbox(client, schoolsoft):
    schoolsoft.sibling.org_id = 1
    schoolsoft.sign_in(client, "guardian")
    schoolsoft.calls.clear()
    assert shown(client, "/messages/").count("Sample message") == 1
    assert schoolsoft.steps() == ["data"]


@pytest.mark.parametrize(("status", "words"), [(200, "no messages"), (503, "could not be loaded")])
def test_one_schools_inbox_leaves_the_others(client, schoolsoft, guardian, status, words):
    schoolsoft.answer(f"{MESSAGES}/inbox", b"", status=status)
    text = shown(client, "/messages/")
    assert words in text
    assert "Sample message" in text


def test_the_system_is_named_as_a_sender(client, schoolsoft, guardian):
    schoolsoft.answer(f"{MESSAGES}/inbox", [{"subject": "Absence", "sender": {"id": -1}}])
    assert "Absence SchoolSoft" in shown(client, "/messages/")


def test_a_student_has_no_messages(client, student):
    assert "Messages" not in shown(client)
    assert client.get("/messages/").status_code == 404
    assert client.get("/messages/1/1/").status_code == 404


def test_another_schools_message_is_not_asked_for(client, schoolsoft, guardian):
    schoolsoft.calls.clear()
    assert client.get("/messages/3/1/").status_code == 404
    assert schoolsoft.calls == []


def test_an_html_attachment_is_saved_and_never_shown(client, schoolsoft, news):
    location = {"Location": f"{schoolsoft.url}/files/sandbox/tmp_file_7.tmp?filename=a.html"}
    schoolsoft.answer("eva/api/v1/resource/attachment/7", b"", status=303, headers=location)
    response = client.get("/attachments/7/")
    assert response["Content-Type"] == "application/octet-stream"
    assert response["Content-Disposition"] == 'attachment; filename="a.html"'
    assert response.getvalue() == b"A sample attachment.\n"


def test_a_missing_attachment_gives_an_error_page(client, student):
    response = client.get("/attachments/7/")
    assert response.status_code == 503
    assert "Content-Disposition" not in response


@pytest.mark.parametrize("url", PAGES)
def test_each_page_needs_a_sign_in_and_is_never_stored(client, schoolsoft, url):
    assert client.get(url)["Location"] == f"/accounts/login/?next={url}"
    schoolsoft.sign_in(client, "guardian")
    response = client.get(url)
    assert response.status_code == 200
    assert "no-store" in response["Cache-Control"]


@pytest.mark.parametrize("url", ["/", *PAGES])
def test_a_guardian_who_may_not_use_the_site_is_not_taken_for_a_student(
    client, schoolsoft, guardian, settings, url
):
    settings.SCHOOLSOFT_ROLES = ["student"]
    schoolsoft.calls.clear()
    assert client.get(url).status_code == 403
    assert schoolsoft.calls == []
