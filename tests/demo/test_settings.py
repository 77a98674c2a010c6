import itertools
import json
import re
import subprocess
import sys

import pytest
import requests

from demo_project import dotenv

from ..tools import ROOT, clean_environment, python, require_program

CLEAN = "SCHOOLSOFT_SCHOOLS=one:18,two\nSCHOOLSOFT_TIMEOUT=5\nSECRET_KEY=$å#b\n"
SHOW = (
    "from demo_project.settings import *; "
    "print(json.dumps([SCHOOLSOFT_SCHOOLS, SCHOOLSOFT_TIMEOUT, SECRET_KEY, SCHOOLSOFT_BASE_URL]))"
)


@pytest.fixture
def with_env(tmp_path):
    def with_env(content, *arguments):
        (tmp_path / "env").write_bytes(content)
        return python(*arguments, ENV_FILE=str(tmp_path / "env"), DEMO_DIR=str(tmp_path))

    return with_env


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        re.sub("=(.*)", r'="\1"', CLEAN.replace(",", ", ")).encode(),
        re.sub("(.*)=(.*)", r" export \1 = '\2'  # A comment", CLEAN).encode(),
        CLEAN.replace("one:18,two", '"one:18", "two"').encode(),
    ],
    ids=["clean", "windows", "powershell", "quoted", "spaced", "each quoted"],
)
def test_a_real_school_in_any_env_file_switches_to_the_real_service(with_env, content):
    shown = json.loads(with_env(content, "-c", SHOW).stdout)
    assert shown == [["one:18", "two"], 5, "$å#b", "https://sms.schoolsoft.se"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\nSCHOOLSOFT_SCHOOLS: one", "Line 2"),
        (CLEAN.encode("latin-1"), "not UTF-8"),
        (b"SCHOOLSOFT_TIMEOUT=1,5", "SCHOOLSOFT_TIMEOUT cannot be read"),
        (b"SCHOOLSOFT_GROUPS={student: 1}", "as JSON (Expecting property name"),
        (b"SCHOOLSOFT_BASE_URL=https://school.example", "name a school"),
        (b"SCHOOLSOFT_SCHOOL=one", "Did you mean SCHOOLSOFT_SCHOOLS"),
    ],
)
def test_a_mistake_in_the_env_file_is_named(with_env, content, words):
    assert words in with_env(content, "manage.py", "check").stderr


def test_every_line_of_the_example_is_valid(with_env):
    example = re.sub(
        r"(?m)^#(?=SCHOOLSOFT_|ALLOWED|DEBUG|SECRET)", "", (ROOT / ".env.example").read_text()
    )
    assert "no issues" in with_env(example.encode(), "manage.py", "check").stdout


def test_the_curl_walk_through_works(demo, tmp_path):
    require_program("curl")
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/json-routes.md").read_text(), re.S)[1]
    script = script.replace("http://127.0.0.1:8000", demo.url)
    out = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True).stdout
    assert ('"error"' in out, out.count('"access_token"'), '"userId": "1001"' in out) == (
        False,
        4,
        True,
    )


def test_the_sandboxs_controls_are_printed_and_linked_from_the_banner(tmp_path):
    where = {"PORT": "0", "ENV_FILE": str(tmp_path / "none"), "DEMO_DIR": str(tmp_path)}
    env = clean_environment() | where
    command = [sys.executable, "-m", "demo_project"]
    with subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True) as process:
        try:
            lines = itertools.takewhile(lambda line: "Admin:" not in line, process.stdout)
            site, controls = re.findall(r"http://\S+", "".join(lines))
            assert "The mode is" in requests.get(controls).text
            assert f'<a href="{controls}">' in requests.get(site).text
        finally:
            process.kill()


def test_a_school_in_the_sandbox_stays_in_the_sandbox(with_env):
    shown = with_env(b"SCHOOLSOFT_SCHOOLS=sandbox:1\nSCHOOLSOFT_TIMEOUT=5", "-c", SHOW).stdout
    assert json.loads(shown)[-1] == "http://127.0.0.1:8765"


def test_a_value_that_is_not_ascii_needs_no_locale(tmp_path):
    (tmp_path / "env").write_text(CLEAN, encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    where = {"ENV_FILE": str(tmp_path / "env"), "DEMO_DIR": str(tmp_path)}
    assert json.loads(python("-c", SHOW, **ascii_only, **where).stdout)[2] == "$å#b"


@pytest.mark.parametrize(
    "text",
    [
        '{"student": ["Class #1"]}',
        '{"student": ["Class #1"]}  # A comment',
        """'{"student": ["Class #1"]}' # It's a comment""",
        r'"{\"student\": [\"Class #1\"]}"',
        '"{"student": ["Class #1"]}"',
    ],
)
def test_json_may_have_a_hash_in_it(tmp_path, text):
    (tmp_path / "env").write_text(f"A={text}")
    assert json.loads(dotenv.read(tmp_path / "env")["A"]) == {"student": ["Class #1"]}
