"""Finding the paths of a machine in stored files, also inside their archives and pickles."""

import base64
import io
import re
import zipfile

import scipy.io

PATH = re.compile(
    rb"site-packages"
    rb"|/\w+/\w+\.py"  # A source file, as the code of a pickled function names it.
    rb"|[\"'=]/[a-z]{3,}/"  # An absolute path as a value.
    rb"|/(?:home|root|Users|tmp|usr|opt|work)/"
    rb"|[A-Z]:\\+Users"
)


def contents_of(content):
    """Yield `content` or, for an archive, its members; and whatever is encoded in them."""
    if content.startswith(b"PK\x03\x04"):  # A saved model, an .npz file, or torch's own format.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            for name in archive.namelist():
                yield name.encode()
                yield from contents_of(archive.read(name))
        return
    yield content.replace(b"\0", b"")  # NumPy stores text as UTF-32.
    if content.startswith(b"MATLAB 5.0"):  # Its variables may be compressed.
        variables = scipy.io.loadmat(io.BytesIO(content))
        yield from (str(getattr(one, "tolist", str)()).encode() for one in variables.values())
    for pickled in re.findall(rb'":serialized:": "([^"]*)"', content):
        yield base64.b64decode(pickled)


def paths_in(folder):
    """The first path in each file that names one."""
    found = {}
    for file in (one for one in sorted(folder.rglob("*")) if one.is_file()):
        if match := next(filter(None, map(PATH.search, contents_of(file.read_bytes()))), None):
            found[file.relative_to(folder).as_posix()] = match.string[match.start() : match.end() + 60]
    return found
