import pytest

from exchanged.drill.cluster.server import ScratchDatabase

RELAY = [("127.0.0.1", 1)]


@pytest.mark.parametrize(
    ("url", "hosts", "for_a_node"),
    [
        ("postgres://db", [("db", 5432)], "postgresql://127.0.0.1:1/{}"),
        (
            "postgresql://u:p%40@a:1,[::1]:2/real?sslmode=require",
            [("a", 1), ("::1", 2)],
            "postgresql://u:p%40@127.0.0.1:1/{}?sslmode=require",
        ),
    ],
)
def test_a_node_is_sent_through_its_relay_to_the_scratch_database(url, hosts, for_a_node):
    database = ScratchDatabase(url)

    assert database.hosts == hosts
    assert database.url(RELAY) == for_a_node.format(database.name)
    assert database.name != ScratchDatabase(url).name


@pytest.mark.parametrize(
    "rest",
    [
        "/real",
        "db:0/real",
        "db:65536/real",
        "db,/real",
        "%2Frun/real",
        "db?dbname=real",
        "db?%64atabase=real",
        "db/real?sslmode=require&host=other",
        "db/real?sslmode=verify-full",
        "db/real#fragment",
    ],
)
def test_a_url_that_could_lead_elsewhere_is_refused_and_not_repeated(rest):
    with pytest.raises(ValueError, match="cannot use this URL") as refusal:
        ScratchDatabase(f"postgresql://user:sesame@{rest}")

    assert "sesame" not in str(refusal.value)
