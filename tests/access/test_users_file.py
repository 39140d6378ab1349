import fnmatch
import json
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from exchanged.access.document import Document, SettingsError
from exchanged.access.secrets import Hash
from exchanged.access.users import Pattern, Right
from exchanged.access.users_file import users_in
from tests.harness import EXCHANGED, clean_environment
from tests.security import quick_hash

USER = f'[users."café"]\nsecret = "{quick_hash("s")}"\n'
RIGHTS = '[[users."café".rights]]\nvhost = "/"\n'
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


def read(data):
    return users_in(Document(Path("f.toml"), data))


def run(*arguments, stdin="", **variables):
    return subprocess.run(
        [*EXCHANGED, *map(str, arguments)],
        input=stdin,
        capture_output=True,
        text=True,
        env=clean_environment(**variables),
        timeout=60,
    )


@given(st.text("ab*", min_size=1, max_size=6), st.text("ab*\n", max_size=8))
def test_a_pattern_means_what_it_does_in_a_shell(pattern, name):
    assert Pattern(pattern).fits(name) == fnmatch.fnmatchcase(name, pattern)


def test_a_hash_is_salted_and_reads_back():
    first, second = Hash.of("caf\u00e9"), Hash.of("caf\u00e9")
    assert first.digest != second.digest
    assert Hash.parse(str(first)).matches("cafe\u0301")
    assert not first.matches("cafe")


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(encoding, ending):
    text = (USER + RIGHTS + 'publish = ["é*"]\n').replace("\n", ending)
    user = read(text.encode(encoding))["café"]
    assert [user.may(Right.PUBLISH, "", name) for name in ("éa", "ea")] == [True, False]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# é\n\nx = \n", "line 3, column 5"),
        ("users = 1", "line 1: users: it must be a table"),
        ("\n[users.app]\nadmin = true\n", "line 2: users.app: a user needs a secret"),
        ('[users.app]\n\nsecret = "hunter2"\n', "line 3: users.app.secret: it is not a hash"),
        ('[users."a:b"]\ncertificate = "c"', 'line 1: users."a:b": a user\'s name'),
        (USER + 'admin = "yes"\n', 'line 3: users."café".admin: it must be true or false'),
        (USER + "Admin = true\n", "no such key here; did you mean admin?"),
        (USER + RIGHTS * 2 + 'publish = "a"\n', 'line 7: users."café".rights[1].publish: it must'),
        (USER + RIGHTS + 'consume = [\n"a",\n".*",\n]\n\n', 'line 5: users."café".rights[0].co'),
        (USER + '[[users."café".rights]]\n', 'line 3: users."café".rights[0]: it needs a vhost'),
        ('[users]\na = {certificate = "c"}\nb = {certificate = "c"}', "line 3: users.b.certif"),
    ],
)
def test_a_mistake_is_named_with_its_place(text, expected):
    with pytest.raises(SettingsError) as caught:
        read(text.encode())
    assert expected in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_a_legacy_code_page_is_not_guessed_at():
    with pytest.raises(SettingsError, match="line 2, column 6: the byte 0xe9 is not UTF-8"):
        read("\n# café\n".encode("cp1252"))


def test_users_are_added_changed_listed_and_removed(tmp_path):
    config = tmp_path / "exchanged.toml"
    rights = ["--vhost", "prod*", "--publish", "a", "--publish", "b*"]
    assert run("user", "add", "app", "--config", config, *rights, stdin="one\n").returncode == 0
    assert config.stat().st_mode & 0o777 == 0o600
    assert read(config.read_bytes())["app"].secret.matches("one")
    again = run("user", "add", "app", "--config", config, stdin="x")
    assert (again.returncode, "already" in again.stderr) == (1, True)
    run("user", "secret", "app", stdin="two\r\n", EXCHANGED_CONFIG=str(config))
    assert read(config.read_bytes())["app"].secret.matches("two")
    listed = json.loads(run("user", "list", "--config", config, "--json").stdout)
    assert listed["rights"] == [{"vhost": "prod*", "publish": ["a", "b*"]}]
    assert "publish a b* in prod*" in run("user", "list", "--config", config).stdout
    run("user", "remove", "app", "--config", config)
    assert read(config.read_bytes()) == {}


@pytest.mark.parametrize("users", ["", USER, "[users]\n", 'users = {a = {certificate = "a"}}\n'])
def test_adding_a_user_keeps_the_rest_of_the_file(tmp_path, users):
    config = tmp_path / "exchanged.toml"
    before = f'# Ours é\nretain = "2h"  # why\n{users}'.replace("\n", "\r\n")
    config.write_bytes(before.encode("utf-16"))
    config.chmod(0o640)
    done = run("user", "add", "b", "--config", config, "--certificate", "c", "--consume", "q")
    assert done.returncode == 0, done.stderr
    assert config.read_bytes().decode("utf-16").startswith('# Ours é\r\nretain = "2h"  # why\r\n')
    assert read(config.read_bytes())["b"].may(Right.CONSUME, "/", "q")
    assert config.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("arguments", "stdin", "expected"),
    [
        (["app"], "", "a secret is one line"),
        (["a:b"], "s", "no colon"),
        (["app", "--publish", "^a$"], "s", "is not a pattern"),
    ],
)
def test_a_wrong_user_is_not_written(tmp_path, arguments, stdin, expected):
    done = run("user", "add", *arguments, "--config", tmp_path / "f.toml", stdin=stdin)
    assert done.returncode
    assert expected in done.stderr
    assert not list(tmp_path.iterdir())
