"""Settings that are not what they look like: pasted characters, and regular expressions."""

import subprocess
from pathlib import Path

import pytest

from exchanged.access import users_file
from exchanged.access.document import Document, SettingsError
from tests.harness import EXCHANGED, ROOT, clean_environment, wait_until

USER = '[users.app]\ncertificate = "c"\n'
RIGHTS = USER + '[[users.app.rights]]\nvhost = "/"\n'


def warnings(text):
    document = Document(Path("f.toml"), text.encode())
    users_file.users_in(document)
    return users_file.warnings_about(document)


def run(*arguments, **variables):
    command, env = [*EXCHANGED, *map(str, arguments)], clean_environment(**variables)
    return subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('\nretain\u00a0= "1h"', 2, "U+00A0 (no-break space); replace it with a plain space"),
        ('retain =\u202f"1h"\n', 1, "narrow no-break space"),
        ('retain = "1h"\n\u00a0\n', 2, "no-break space"),
        ('retain = "1h"\n\ufeffx = 1\n', 2, "U+FEFF"),
        ("insecure = tr\u200bue # \u00a0\n", 1, "(zero width space); it is invisible"),
        ("retain = \u201c1h\u201d\n", 1, 'type a plain " in its place'),
        ('retain = "1h\u201d\n', 1, "right double quotation mark"),
        ("max\u2013queues = 1\n", 1, "(en dash); type a plain -"),
        ("x \uff1d 1\n", 1, "type a plain ="),
        ('r\u0435tain = "1h"\n', 1, "cyrillic small letter ie"),
        ("x = 1\n\x1a", 2, "U+001A"),
        ("```toml\n", 1, "Markdown code fence"),
        (USER + '"admin\u200b" = true\n', 3, "the key has the character U+200B"),
        ('[users."a\u00a0b"]\ncertificate = "c"\n', 1, "no-break space"),
        ('[users.a]\nsecret = "\u00a0hunter2"\n', 2, "the value has the character U+00A0"),
    ],
)
def test_an_error_names_the_character_that_caused_it(text, line, cause):
    with pytest.raises(SettingsError) as caught:
        warnings(text)
    assert f"line {line}" in str(caught.value)
    assert cause in str(caught.value)
    assert "hunter2" not in str(caught.value)


def test_a_character_in_a_comment_or_a_string_is_not_blamed_for_another_mistake():
    with pytest.raises(SettingsError) as caught:
        warnings('x = "a\u00a0b" y # \u201cz\u201d\n')
    assert "U+" not in str(caught.value)


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("orders\u00a0", "no-break space"),
        ("or\u00adders", "soft hyphen"),
        ("a\u200db", "zero width joiner"),
        ("new\u2011orders", "non-breaking hyphen"),
        ("\uff0a", "type a plain *"),
        ("\u043erders", "cyrillic small letter o"),
        *(
            (each, "looks like a regular expression")
            for each in (
                ".+",
                "a|b",
                r"amq\.gen.*",
                "q[0-9]",
                "orders-.*",
                "(ab)*",
                "logs?",
                "a{2}",
            )
        ),
    ],
)
def test_a_right_that_would_match_nearly_nothing_gets_a_warning(pattern, cause):
    (warning,) = warnings(RIGHTS + f"consume = ['fine', '{pattern}']\n")
    assert warning.startswith("f.toml, line 5: users.app.rights[0].consume[1]: ")
    assert cause in warning


@pytest.mark.parametrize(
    "pattern",
    [
        *("*", "billing.*", "*.eu.*", "a b", "c++", "jobs (old)", "caf\u00e9"),
        "\u0437\u0430\u043a\u0430\u0437\u044b.eu",
        "\u6ce8\u6587\uff08\u65b0\uff09",
        "\U0001f469\u200d\U0001f3a8",
    ],
)
def test_a_usual_name_gets_none(pattern):
    assert warnings(RIGHTS + f"consume = ['{pattern}']\n") == []


def test_many_warnings_are_cut_short():
    found = warnings(RIGHTS + f"consume = {['a|b'] * 25}\n")
    assert (len(found), found[-1][-3:]) == (21, ": 5")


@pytest.mark.parametrize("text", ['retain\u00a0= "1h"\n', 'retain = "1h\u00a0"\n'])
def test_the_daemon_names_a_no_break_space(tmp_path, text):
    (config := tmp_path / "f.toml").write_text(text)
    done = run("serve", "--config", config)
    assert (done.returncode, "no-break space" in done.stderr) == (1, True)


def test_granting_listing_starting_and_reloading_all_warn(tmp_path, start_daemon):
    config, warning = tmp_path / "f.toml", '"a|b" looks like a regular expression'
    add = ["user", "add", "--config", config]
    for done in (
        run(*add, "app", "--certificate", "c", "--publish", "a|b"),
        run("user", "list", "--config", config),
    ):
        assert (done.returncode, warning in done.stderr) == (0, True)
    refused = run(*add, "all", "--certificate", "d", "--publish", ".*")
    assert (refused.returncode, "regular expression" in refused.stderr) == (1, True)
    daemon = start_daemon("--config", str(config))
    assert warning in daemon.log
    run(*add, "other", "--certificate", "d", "--vhost", "prod\u00a0", "--publish", "*")
    wait_until(lambda: "no-break space" in daemon.log)


def test_a_tool_warns_of_the_data_directory_that_it_does_not_find(tmp_path):
    (config := tmp_path / "f.toml").write_text('data-dir = "data\u00a0"\n')
    done = run("verify", "--config", config)
    assert (done.returncode, "no-break space" in done.stderr) == (1, True)


def test_a_path_that_the_locale_cannot_spell_is_refused(tmp_path):
    (config := tmp_path / "f.toml").write_text('data-dir = "zo\u00eb"\n')
    done = run("verify", "--config", config, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    assert (done.returncode, "LC_ALL=C.UTF-8" in done.stderr) == (1, True)
