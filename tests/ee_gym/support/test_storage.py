import os
import time
from pathlib import Path

import pytest

from ee_gym.support import storage


def test_a_write_removes_abandoned_temporary_files_but_no_live_one_and_no_users_file():
    abandoned, live, users = (Path(f".{stem}.tmp") for stem in ("a" * 32, "b" * 32, "notes"))
    for path, age_h in ((abandoned, 25), (live, 1), (users, 25)):
        path.touch()
        os.utime(path, (time.time() - 3600 * age_h,) * 2)
    storage.write_text(Path("new.txt"), "new")
    assert set(Path().iterdir()) == {live, users, Path("new.txt")}


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(28, "No space left on device"), r"No space left on device: 'out.+table\.csv'"),
        (OSError("8 requested and 0 written"), r"cannot write out.table\.csv: 8 requested"),
        (FileNotFoundError(2, "No such file", "font.ttf"), r"No such file: 'font\.ttf'"),
    ],
)
def test_a_failed_write_names_the_file_that_it_is_about(error, message):
    with pytest.raises(type(error), match=message), storage.atomic_write(Path("out/table.csv")):
        raise error
    assert list(Path("out").iterdir()) == []
