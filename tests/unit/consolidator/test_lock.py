import pytest

from nova_diskanti.consolidator import lock
from nova_diskanti.exception import DiskantiError


def test_one_holder_at_a_time(tmp_path):
    url = f"file://{tmp_path}/not/yet/there"
    with lock.exclusive(url) as held:
        with pytest.raises(lock.Busy), lock.exclusive(url):
            pass
        assert held()
    with lock.exclusive(url) as held:
        assert held()


def test_an_unknown_back_end_names_the_option():
    with pytest.raises(DiskantiError, match="coordination_url"), lock.exclusive("x://"):
        pass
