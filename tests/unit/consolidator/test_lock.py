import pytest
import tooz
from tooz.drivers import file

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


def test_a_lock_file_that_is_replaced_is_lost_for_good(tmp_path):
    with lock.exclusive(f"file://{tmp_path}") as held:
        (path,) = tmp_path.glob("*consolidator")
        kept = path.rename(tmp_path / "kept")
        path.touch()
        assert not held()
        kept.replace(path)
        assert not held()


@pytest.mark.parametrize("answer", [False, tooz.ToozError("the server has gone away")])
def test_a_back_end_that_cannot_name_the_owner(tmp_path, monkeypatch, answer):
    monkeypatch.delattr(file.FileLock, "is_still_owner")
    url, release = f"file://{tmp_path}", file.FileLock.release

    def expired(self):
        release(self)
        if answer:
            raise answer
        return answer

    with lock.exclusive(url) as held:
        assert held()
        with pytest.raises(lock.Busy), lock.exclusive(url):
            pass
        monkeypatch.setattr(file.FileLock, "release", expired)
        assert not held()
