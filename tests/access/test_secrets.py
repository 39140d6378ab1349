"""Users files are stored data too."""

from exchanged.access.secrets import Hash

STORED = "$scrypt$ln=14,r=8,p=5$dFwNqyahYVMVo/PRKkc6lw$zostaCZQYQWIe8fOGgg2hlP6nCQAS12rxL+s2ILMljI"


def test_a_hash_that_an_earlier_version_wrote_still_matches():
    stored = Hash.parse(STORED)
    assert stored.matches("caf\u00e9")
    assert stored.matches("cafe\u0301")
    assert not stored.matches("cafe")
    assert str(stored) == STORED
