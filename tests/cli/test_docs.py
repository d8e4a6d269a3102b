"""Every example in the manual is run. Those that need a compiler are in tests/api and tests/model."""

import os
import re
import shlex
import sys
import tomllib

import ipf as module
import numpy as np
import pytest
from program import BUILD, CONFIGS, ROOT, Result

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks_of(text):
    return re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)


def follow(ipf, text):
    """As a reader would: saves the blocks that name a file, runs the commands, and then the Python in one process."""
    ipf.write("bin/python3", f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"').chmod(0o755)
    paths = {"PATH": f"{BUILD}:{ipf.folder / 'bin'}:{os.environ['PATH']}", "PYTHONPATH": str(BUILD / "python")}
    python = ""
    for language, block in blocks_of(text):
        if named := re.match(r"# (\S+\.\w+)\n", block):
            ipf.write(named[1], block)
        elif language == "sh" and not block.startswith("run/"):
            ipf.call("-ec", block, program="bash", environment=paths)
        elif language == "python":
            python += block
    if python:
        ipf.call("-c", python, program=sys.executable, environment={**paths, "MPLBACKEND": "agg"})
    said = "".join(process.err for process in ipf.started)
    assert not re.search("ipf: warning|IpfWarning", said), said


def test_the_readme_works(ipf):
    for name in ("build", "configs"):
        (ipf.folder / name).symlink_to(ROOT / name)
    follow(ipf, (ROOT / "README.md").read_text())
    assert (ipf.folder / "nile.png").exists() and (ipf.folder / "out/nile/plot.png").exists()
    shown = dict(blocks_of((ROOT / "README.md").read_text()))["toml"]
    (ipf.folder / "data").symlink_to(CONFIGS / "data")
    assert ipf.run(ipf.write("shown.toml", shown)).log_likelihood == pytest.approx(ipf.run("nile").log_likelihood, 1e-3)


@pytest.mark.parametrize(("page", "picture"), [("tutorial", "lake/plot.png"), ("python", "size.png")])
def test_a_page_can_be_followed(ipf, page, picture):
    follow(ipf, (ROOT / f"docs/{page}.md").read_text())
    assert (ipf.folder / picture).stat().st_size > 10000


RECIPES = (ROOT / "docs/recipes.md").read_text().split("\n## ")[1:]


@pytest.mark.parametrize("recipe", RECIPES, ids=[each.split("\n")[0] for each in RECIPES])
def test_a_recipe_works_and_predicts_its_data(ipf, recipe):
    follow(ipf, recipe)
    run = Result(ipf.folder / re.search(r"ipf run \S+ --out (\w+)", recipe)[1])
    result = module.open(run.folder)
    names = [name.removesuffix("_innovation") for name in result if name.endswith("_innovation")]
    assert run.trust == "good" and names
    for name in names:
        assert np.nanmax(abs(result[f"{name}_innovation"] / result[f"{name}_predicted_sd"])) < 3


def test_each_part_of_a_config_that_is_shown_has_only_known_keys(ipf):
    """A part lacks what other sections would give, so that may be its one fault."""
    parts = [block for page in PAGES for kind, block in blocks_of(page.read_text()) if kind == "toml"]
    whole = tomllib.loads((CONFIGS / "nile.toml").read_text())
    assert len(parts) > 15
    for part in [*parts, "[filter]\nparticle = 1", "[state.x]\ninitial = 0\nnoize = 1"]:
        try:
            said = module.check({"time": whole["time"], "state": whole["state"], **tomllib.loads(part)})
        except module.InputError as error:
            said = str(error)
        assert ("unknown key" in said) == (part not in parts), part + said


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in titles], (
                page,
                anchor,
            )


def test_the_config_reference_covers_every_key():
    source = "".join(path.read_text() for path in (ROOT / "src/config").glob("config*.cpp"))
    lists = re.findall(r"(?:only\(|options|return )\{(\"[^}]*)\}", source)
    keys = {key for names in lists for key in re.findall(r'"(\w+)"', names)}
    assert {"resample_below", "date_order", "gain", "bridge"} <= keys
    reference = "".join((ROOT / f"docs/{name}.md").read_text() for name in ("config", "arrays", "programs", "time"))
    assert [key for key in keys if not re.search(rf"`\[?{key}(\.NAME)?\]?`", reference)] == []
