"""Run every block of docs/libraries.md for real, in a temporary folder. That page says what to install."""

import contextlib
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from helpers import ROOT, code_blocks, saved_name

if __name__ == "__main__":
    namespace = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["MINARI_DATASETS_PATH"] = folder
        for language, code in code_blocks(ROOT / "docs" / "libraries.md"):
            start = time.perf_counter()
            if name := saved_name(code):
                Path(name).write_text(code, encoding="utf-8")
            elif language == "sh":
                subprocess.run(
                    [sys.executable, *shlex.split(code)[1:]], check=True, stdout=subprocess.DEVNULL
                )
            else:
                exec(code, namespace)
            print(f"{time.perf_counter() - start:4.0f} s  {code.splitlines()[0][:80]}", flush=True)
