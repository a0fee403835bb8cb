"""Follows the tutorials as they are written. Run as a script, it renews their pictures."""

import contextlib
import io
import os
import re
import runpy
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[2]
TUTORIALS = sorted((ROOT / "docs/tutorials").glob("*.md"))


def follow(page, variables=None):
    """Follow a page's blocks in the current folder; return what each command and Python block printed."""
    printed, variables = [], {} if variables is None else variables
    text = page.read_text(encoding="utf-8")
    with contextlib.ExitStack() as servers:
        for language, code in re.findall(r"^```(sh|python|toml)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            if language == "python":
                with contextlib.redirect_stdout(io.StringIO()) as out:
                    exec(compile(code, str(page), "exec"), variables)
                printed.append(out.getvalue())
            elif language == "toml":
                with Path("rig.toml").open("a", encoding="utf-8") as file:
                    file.write(code)
            else:
                printed += [_run(shlex.split(line, comments=True), servers) for line in code.splitlines()]
    return printed


def pictures(page):
    return re.findall(r"\]\(\.\./images/(.*?)\)", page.read_text(encoding="utf-8"))


def _run(words, servers):
    from support.cli import run_cli

    program, *arguments = words
    if program == "python":
        runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
        return ""
    assert program == "libs-bluesky"
    if arguments[0] == "ioc":
        command = [sys.executable, "-m", "libs_bluesky", *arguments]
        server = servers.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        servers.callback(server.terminate)
        return server.stdout.readline()
    finished = run_cli(*arguments)
    assert finished.status == 0, finished.err
    return finished.out


if __name__ == "__main__":
    sys.path[0] = str(ROOT / "tests")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["LIBS_BLUESKY_STORE"] = str(Path(folder, "store"))
        for tutorial in TUTORIALS:
            print(*follow(tutorial), sep="\n")
            for picture in pictures(tutorial):
                with Image.open(picture) as image:
                    image.thumbnail((1400, 1400))
                    image.convert("RGB").save(ROOT / "docs/images" / picture, optimize=True)
