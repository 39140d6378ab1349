import pytest

from exchanged.cluster.database import _by_host


@pytest.mark.parametrize(
    ("before", "hosts", "after"),
    [
        ("postgresql://", ["a"], ""),
        ("postgresql://", [""], "/db?host=/run/postgresql"),
        ("postgres://user@", ["a", "b:5433", "c"], "/db"),
        ("postgresql://user:se,cr%40et@", ["a:1", "b:2"], "/db"),
        ("postgresql://user:[x]@", ["[::1]:1", "[::2]", "b"], "/db"),
        ("postgresql://", ["a", "b"], "?options=x,y&user=a@b"),
        ("postgresql://", ["a", "b"], "/d,b?sslrootcert=//ca.pem"),
    ],
)
def test_each_host_gets_a_url_with_all_the_rest(before, hosts, after):
    assert _by_host(before + ",".join(hosts) + after) == [before + each + after for each in hosts]
