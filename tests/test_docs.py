"""The examples of each page run in order, in an empty folder that holds a copy of examples/.

A `console` block runs each `$ meshdsl` line, and its output must show the lines below it, where
decimal numbers may differ and `...` stands for anything. A `python` block is a doctest. A block whose
first line is a comment that names a file is saved as that file. `sh` blocks are not run. A command marked
`# leave it running` runs in another process until the page ends. A comparison runs here, with two trials.
"""

import doctest
import re
import shutil

import pytest
from support.bench import start, wait_for
from support.reference import EXAMPLES, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def shape(text):
    return " ".join(re.sub(r"\d+\.\d+(e[+-]\d+)?", "#", text).split())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, cli, folder, request, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    shutil.copytree(EXAMPLES, folder / "examples")
    text, names = page.read_text(encoding="utf-8"), {}
    for kind, block in re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if file := re.match(r"# ([\w.]+\.\w+)\n", block):
            (folder / file[1]).write_text(block, encoding="utf-8")
        elif kind == "python":
            test = doctest.DocTestParser().get_doctest(block, names, page.name, str(page), 0)
            complaints = []
            outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(
                test, out=complaints.append, clear_globs=False
            )
            assert outcome.attempted and not complaints, "".join(complaints)
            names = test.globs
        elif kind == "console":
            for line, expected in re.findall(r"^\$ meshdsl (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
                command, _, remark = line.partition("  #")
                if "leave it running" in remark:
                    process = start(command)
                    request.addfinalizer(lambda process=process: (process.terminate(), process.communicate()))
                    wait_for(folder / command.split()[-1], "[channels]", process)
                    continue
                command = re.sub(r"--trials \d+", "--trials 2", command)
                outcome = cli(command, status=int("status 1" in remark or expected.startswith("error:")))
                for part in expected.split("..."):
                    assert shape(part) in shape(outcome.out + outcome.err), line
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```|`.*?`", "", text)):
        linked = page.parent / file if file else page
        assert linked.exists(), file
        assert not anchor or anchor in anchors(linked), f"{file}#{anchor}"
