import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# Tests share compiled code with each other, and leave the user's own cache alone.
os.environ.setdefault("SUBTANGENT_CACHE", str(ROOT / ".pytest_cache" / "compiled"))
os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]


class Folder:
    """A user's working folder."""

    def __init__(self, path):
        self.path = path

    def write(self, name, text):
        file = self.path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text).lstrip("\n"), "utf-8")
        return file

    def run(self, *command, status=0, **environment):
        done = subprocess.run(
            command, cwd=self.path, env=os.environ | environment, capture_output=True, text=True
        )
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr, done.stderr
        return done

    def subtangent(self, *arguments, **options):
        return self.run("subtangent", *map(str, arguments), **options)

    def python(self, code, **options):
        script = self.write("script.py", code)
        return self.run(sys.executable, "-B", str(script), **options).stdout


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.fixture(params=["python", pytest.param("compiled", marks=pytest.mark.slow), "operations"])
def backend(request):
    """Each function takes seconds to compile, so the quick run compiles only a choice of them."""
    return request.param


on_every_backend = pytest.mark.parametrize("backend", ["python", "compiled", "operations"])
